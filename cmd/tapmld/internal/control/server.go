package control

import (
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"net/http"
	"time"
)

// Instance is what the control socket gives access to.
type Instance interface {
	Status(Depth) Status
	Listen(Listen) (Listened, error)
	Send(Send) (Sent, error)

	// Events yields those from the time of the call, until ctx or the instance ends.
	Events(ctx context.Context) iter.Seq[Event]
}

const (
	statusRoute = "/v1/status"
	listenRoute = "/v1/listen"
	sendRoute   = "/v1/send"
	eventsRoute = "/v1/events"

	// patience is how long either side waits for a peer that has stalled.
	patience   = 10 * time.Second
	maxRequest = 4 << 20
)

// NewServer returns a server for the instance. A client that stalls holds up
// only itself.
func NewServer(instance Instance) *http.Server {
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+statusRoute, func(w http.ResponseWriter, _ *http.Request) {
		_ = write(w, instance.Status(Whole)) // The client has gone.
	})
	mux.Handle("POST "+listenRoute, call(instance.Listen))
	mux.Handle("POST "+sendRoute, call(instance.Send))
	mux.HandleFunc("GET "+eventsRoute, func(w http.ResponseWriter, r *http.Request) { stream(w, r, instance) })
	return &http.Server{Handler: mux, ReadTimeout: patience, WriteTimeout: patience, MaxHeaderBytes: 8 << 10}
}

func call[Request, Response any](f func(Request) (Response, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var request Request
		decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest))
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(&request); err != nil {
			fail(w, http.StatusBadRequest, fmt.Errorf("bad request: %w", err))
			return
		}
		response, err := f(request)
		if err != nil {
			fail(w, http.StatusUnprocessableEntity, err)
			return
		}
		_ = write(w, response) // The client has gone.
	}
}

func stream(w http.ResponseWriter, r *http.Request, instance Instance) {
	rc := http.NewResponseController(w)
	if rc.SetReadDeadline(time.Time{}) != nil {
		return
	}
	events := instance.Events(r.Context())
	w.Header().Set("Content-Type", "application/x-ndjson")
	// A client may pause, in a pager say. It only loses events, and is told.
	if rc.SetWriteDeadline(time.Time{}) != nil || rc.Flush() != nil {
		return
	}
	for ev := range events {
		if json.NewEncoder(w).Encode(ev) != nil || rc.Flush() != nil {
			return
		}
	}
}

func write[T any](w http.ResponseWriter, body T) error {
	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(body)
}

func fail(w http.ResponseWriter, status int, err error) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = write(w, failure{err.Error()}) // The client has gone.
}
