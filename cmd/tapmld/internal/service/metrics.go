package service

import (
	"maps"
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
	s, m := c.instance.Status(control.Totals), emitter{out: out}
	m.counters(s.Counters)
	m.emit("problems", "Warnings that tapmld show prints now.", float64(len(s.Problems)))
	m.emit("groups", "Groups that this node listens to.", float64(s.GroupCount))
	m.emit("mldv1", "1 while the listener speaks MLDv1.", oneIf(s.Compatibility == mldproto.MLDv1.String()))
	if s.LastQuery != nil {
		m.emit("last_query_age_seconds", "Time since the last valid Query.", float64(s.LastQuery.Age))
	}
	if s.Proxy != nil {
		m.proxy(s.Proxy)
		return
	}
	for _, socket := range s.Sockets {
		m := m.with("socket", socket.Name)
		m.emit("socket_received_total", "Datagrams that a socket has read.", float64(socket.Received))
		m.emit("socket_received_bytes_total", "Payload bytes that a socket has read.", float64(socket.Bytes))
	}
	if state := s.Link.LinkState; state != nil {
		m.linkUp(oneIf(state.Up && state.Carrier))
	}
	if s.Router != nil {
		m.router(oneIf(s.Router.Querier), s.Router.GroupCount)
	}
}

// emitter writes metrics that share some labels.
type emitter struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (m emitter) with(label, value string) emitter {
	labels := prometheus.Labels{label: strings.ToValidUTF8(value, "?")}
	maps.Copy(labels, m.labels)
	return emitter{m.out, labels}
}

func (m emitter) emit(name, help string, value float64) {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	desc := prometheus.NewDesc("tapmld_"+name, help, nil, m.labels)
	metric, err := prometheus.NewConstMetric(desc, kind, value)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	m.out <- metric
}

// byReason has the help for each family of counters whose names end in a reason.
var byReason = map[string]string{
	control.DroppedPrefix:  "MLD messages dropped, by reason.",
	control.PacketsDropped: "Packets that the proxy dropped, by reason.",
	control.TunnelDropped:  "VXLAN datagrams dropped, by reason.",
	control.JoinsRefused:   "Joins that the proxy refused, by reason.",
}

func (m emitter) counters(counters map[string]uint64) {
	for name, n := range counters {
		m, family, help := m, name+"_", "The counter "+name+" of tapmld show."
		for prefix, text := range byReason {
			if reason, ok := strings.CutPrefix(name, prefix); ok {
				m, family, help = m.with("reason", reason), prefix, text
			}
		}
		m.emit(family+"total", help, float64(n))
	}
}

func (m emitter) linkUp(up float64) {
	m.emit("link_up", "1 while the link is up and has a carrier.", up)
}

func (m emitter) router(querier float64, groups int) {
	m.emit("router_querier", "1 while this node is the querier.", querier)
	m.emit("router_groups", "Groups that the link listens to.", float64(groups))
}

func (m emitter) proxy(p *control.Proxy) {
	for _, s := range p.Series {
		m := m.with("link", s.Link)
		m.counters(s.Counters)
		m.linkUp(float64(s.Up))
		m.router(float64(s.Querier), s.Groups)
		m.emit("link_forwarding", "1 while the proxy forwards to and from the link.", float64(s.Forwarding))
	}
	if p.Hub != nil {
		m.emit("peers", "Peers that are links of the hub now.", float64(p.Hub.Peers))
	}
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
