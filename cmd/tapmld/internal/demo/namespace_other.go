//go:build !linux

package demo

import (
	"context"
	"errors"
	"io"
)

func runOnBridge(context.Context, io.Writer) error { return noTAP{errors.New("it needs Linux")} }
