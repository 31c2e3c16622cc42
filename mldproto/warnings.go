package mldproto

import (
	"context"
	"log/slog"

	"gvisor.dev/gvisor/pkg/tcpip"

	"github.com/tapmld/tapmld/mldproto/internal/addr"
	"github.com/tapmld/tapmld/mldproto/internal/node"
)

func logWarning(log *slog.Logger, nic tcpip.NICID, w node.Warning) {
	attrs := []slog.Attr{slog.Int("nic", int(nic))}
	if w.From != addr.Unspecified || w.Reason != "" {
		attrs = append(attrs, slog.String("from", w.From.String()))
	}
	if w.Reason != "" {
		attrs = append(attrs, slog.String("reason", string(w.Reason)))
	}
	if w.Err != nil {
		attrs = append(attrs, slog.String("error", w.Err.Error()))
	}
	if w.Suppressed > 0 {
		attrs = append(attrs, slog.Int("suppressed", w.Suppressed))
	}
	level := slog.LevelWarn
	if w.Kind.IsError() {
		level = slog.LevelError
	}
	log.LogAttrs(context.Background(), level, w.Kind.String(), attrs...)
}
