// Package metrics measures a server for Prometheus. No label holds the name of a
// channel or a principal, so the number of series is fixed.
package metrics

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/annal-project/annal/broker"
)

// The reasons for refusing a peer before it reaches the broker.
const (
	Origin         = "origin"
	MaxConnections = "max_connections"
)

const maxScrapes = 4 // at once

// alerting lists the refusals that are exported from the start, so that the first of each shows as an increase.
var alerting = []broker.Reason{
	Origin, MaxConnections, broker.Unauthorized, broker.TokenExpired, broker.Revoked, broker.Forbidden,
	broker.Limit, broker.TooLarge, broker.BadRequest, broker.Internal, broker.Unavailable, broker.OutcomeUnknown,
}

// Metrics has a registry of its own, so that a process may hold several servers.
type Metrics struct {
	registry             *prometheus.Registry
	commit, fsync, batch prometheus.Histogram
	records              prometheus.Counter
	refusals             *prometheus.CounterVec
}

var _ broker.Observer = (*Metrics)(nil)

// New returns metrics at zero.
func New() *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	add := promauto.With(registry)
	histogram := func(name, help string, buckets []float64) prometheus.Histogram {
		return add.NewHistogram(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets})
	}
	latency := prometheus.ExponentialBuckets(100e-6, 2, 17) // to 6.6 s
	m := &Metrics{
		registry: registry,
		commit:   histogram("annal_commit_duration_seconds", "Time from deciding a batch until readers can see it.", latency),
		fsync:    histogram("annal_fsync_duration_seconds", "Time to write and sync a batch.", latency),
		batch:    histogram("annal_batch_records", "Records in a committed batch.", prometheus.ExponentialBuckets(1, 2, 15)),
		records:  add.NewCounter(prometheus.CounterOpts{Name: "annal_records_total", Help: "Records committed since the server started."}),
		refusals: add.NewCounterVec(prometheus.CounterOpts{Name: "annal_refusals_total", Help: "Requests and connections refused."}, []string{"reason"}),
	}
	for _, reason := range alerting {
		m.refusals.WithLabelValues(string(reason))
	}
	return m
}

// Committed implements [broker.Observer].
func (m *Metrics) Committed(records int, took time.Duration) {
	m.commit.Observe(took.Seconds())
	m.batch.Observe(float64(records))
	m.records.Add(float64(records))
}

// Synced implements [broker.Observer].
func (m *Metrics) Synced(took time.Duration) { m.fsync.Observe(took.Seconds()) }

// Refused implements [broker.Observer].
func (m *Metrics) Refused(reason string) { m.refusals.WithLabelValues(reason).Inc() }

// Watch adds the figures that are read from b at each scrape.
func (m *Metrics) Watch(b *broker.Broker) { m.registry.MustRegister(state{b}) }

// Handler answers scrapes.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes})
}
