package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
)

// Client talks to one instance.
type Client struct {
	path string
	http *http.Client
}

// NewClient returns a client for the socket at path, or if path is empty, for
// the one instance that runs at a default path.
func NewClient(path string) (*Client, error) {
	if path == "" {
		var err error
		if path, err = discover(defaultDirs()); err != nil {
			return nil, err
		}
	}
	return clientAt(path), nil
}

func clientAt(path string) *Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", asFile(path))
	}
	return &Client{path, &http.Client{Transport: &http.Transport{DialContext: dial, ResponseHeaderTimeout: patience, DisableKeepAlives: true}}}
}

// Status returns the instance's state.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return receive[Status](c.do(ctx, http.MethodGet, statusRoute, nil))
}

// Listen replaces a socket's filter for a group.
func (c *Client) Listen(ctx context.Context, request Listen) (Listened, error) {
	return receive[Listened](post(ctx, c, listenRoute, request))
}

// Send has the instance send one datagram.
func (c *Client) Send(ctx context.Context, request Send) (Sent, error) {
	return receive[Sent](post(ctx, c, sendRoute, request))
}

// Watch calls started, then f for each event, until ctx ends or the instance stops.
func (c *Client) Watch(ctx context.Context, started func(), f func(Event) error) error {
	body, err := c.do(ctx, http.MethodGet, eventsRoute, nil)
	if err != nil {
		return err
	}
	defer body.Close()
	started()
	for decoder := json.NewDecoder(body); ; {
		var ev Event
		switch err := decoder.Decode(&ev); {
		case ctx.Err() != nil || errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return fmt.Errorf("lost the instance at %s: %w", c.path, err)
		}
		if err := f(ev); err != nil {
			return err
		}
	}
}

func post[T any](ctx context.Context, c *Client, route string, request T) (io.ReadCloser, error) {
	body, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	return c.do(ctx, http.MethodPost, route, body)
}

func (c *Client) do(ctx context.Context, method, route string, body []byte) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://tapmld"+route, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	response, err := c.http.Do(request)
	var urlErr *url.Error
	switch {
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("no permission for %s; run as the user that runs the instance", c.path)
	case errors.Is(err, os.ErrNotExist), isRefused(err):
		return nil, fmt.Errorf("no instance is running at %s; start one with: tapmld run --interface NAME", c.path)
	case errors.As(err, &urlErr):
		return nil, fmt.Errorf("no answer from %s: %w", c.path, urlErr.Err)
	case err != nil:
		return nil, err
	case response.StatusCode == http.StatusOK:
		return response.Body, nil
	}
	f, err := receive[failure](response.Body, nil)
	if err != nil || f.Error == "" {
		return nil, fmt.Errorf("%s answered %q; is it the control socket of a tapmld?", c.path, response.Status)
	}
	return nil, errors.New(f.Error)
}

func receive[T any](body io.ReadCloser, err error) (T, error) {
	var response T
	if err != nil {
		return response, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&response); err != nil {
		return response, fmt.Errorf("read the instance's answer: %w", err)
	}
	return response, nil
}
