package service

import (
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/mldproto"
)

func newMetricsServer(instance control.Instance) *http.Server {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{instance}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	return &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, MaxHeaderBytes: 8 << 10}
}

// collector turns a status into metrics. None has a label for a group or a
// source, so nothing on the link can make them many.
type collector struct{ instance control.Instance }

func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	emit := func(name, help string, value float64, labels prometheus.Labels) {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(name, "_total") {
			kind = prometheus.CounterValue
		}
		desc := prometheus.NewDesc("tapmld_"+name, help, nil, labels)
		metric, err := prometheus.NewConstMetric(desc, kind, value)
		if err != nil {
			metric = prometheus.NewInvalidMetric(desc, err)
		}
		out <- metric
	}

	s := c.instance.Status()
	for name, n := range s.Counters {
		if reason, ok := strings.CutPrefix(name, control.DroppedPrefix); ok {
			emit("dropped_total", "MLD messages dropped, by reason.", float64(n), prometheus.Labels{"reason": reason})
		} else {
			emit(name+"_total", "The counter "+name+" of tapmld show.", float64(n), nil)
		}
	}
	for _, socket := range s.Sockets {
		labels := prometheus.Labels{"socket": socket.Name}
		emit("socket_received_total", "Datagrams that a socket has read.", float64(socket.Received), labels)
		emit("socket_received_bytes_total", "Payload bytes that a socket has read.", float64(socket.Bytes), labels)
	}
	if state := s.Link.LinkState; state != nil {
		emit("link_up", "1 while the link is up and has a carrier.", oneIf(state.Up && state.Carrier), nil)
	}
	emit("problems", "Warnings that tapmld show prints now.", float64(len(s.Problems)), nil)
	emit("groups", "Groups that this node listens to.", float64(len(s.Groups)), nil)
	emit("mldv1", "1 while the listener speaks MLDv1.", oneIf(s.Compatibility == mldproto.MLDv1.String()), nil)
	if s.LastQuery != nil {
		emit("last_query_age_seconds", "Time since the last valid Query.", float64(s.LastQuery.Age), nil)
	}
	if s.Router != nil {
		emit("router_querier", "1 while this node is the querier.", oneIf(s.Router.Querier), nil)
		emit("router_groups", "Groups that the link listens to.", float64(len(s.Router.Groups)), nil)
	}
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
