package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"syscall"
)

// errOutputClosed ends an instance whose player has quit. It is no failure.
var errOutputClosed = errors.New("the output's reader has gone")

// output is where payloads go. One that is slow fills the sockets' queues, and
// what does not fit there is counted as datagrams_overflowed.
type output struct {
	mu   sync.Mutex
	to   io.Writer
	fail func(error)
}

func (in *instance) openOutput(ctx context.Context) (*output, error) {
	switch in.Output {
	case "":
		return nil, nil
	case "-":
		return &output{to: in.Stdout, fail: in.fail}, nil
	}
	file, err := create(ctx, in.Output)
	if err != nil {
		return nil, fmt.Errorf("--output: %w", err)
	}
	in.atExit(func() {
		if err := file.Close(); err != nil {
			in.Log.Error("the output is incomplete", "error", err)
		}
	})
	return &output{to: file, fail: in.fail}, nil
}

func (o *output) write(payload []byte) {
	if o == nil {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if _, err := o.to.Write(payload); errors.Is(err, syscall.EPIPE) {
		o.fail(errOutputClosed)
	} else if err != nil {
		o.fail(fmt.Errorf("--output: %w", err))
	}
}

// create opens a file to write. A named pipe blocks until it has a reader, so it
// gives up when ctx ends.
func create(ctx context.Context, path string) (*os.File, error) {
	var file *os.File
	opened := make(chan error, 1)
	go func() {
		var err error
		file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
		opened <- err
	}()
	select {
	case err := <-opened:
		return file, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
