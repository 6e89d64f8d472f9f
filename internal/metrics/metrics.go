// Package metrics names everything a node tells Prometheus.
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Metrics are one node's. No label ever holds a key.
type Metrics struct {
	// Latency is by method and route.
	Latency *prometheus.HistogramVec
	// Errors is by code.
	Errors            *prometheus.CounterVec
	BatchSize         prometheus.Histogram
	Commits           prometheus.Counter
	Conflicts         prometheus.Counter
	Leases, ExpiryLag prometheus.Gauge
	Expiries          prometheus.Counter
	// Replays is by source, and Refusals by reason.
	Replays, Refusals *prometheus.CounterVec

	registry *prometheus.Registry
	factory  promauto.Factory
}

// New returns a fresh set of metrics.
func New() *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	f := promauto.With(prometheus.WrapRegistererWithPrefix("tidemark_", registry))
	counters := func(name, help, label string) *prometheus.CounterVec {
		return f.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{label})
	}
	return &Metrics{
		registry: registry, factory: f,
		Latency: f.NewHistogramVec(prometheus.HistogramOpts{
			Name: "request_duration_seconds", Help: "Time to answer a request.", Buckets: prometheus.ExponentialBuckets(0.000125, 2, 18),
		}, []string{"method", "route"}),
		BatchSize: f.NewHistogram(prometheus.HistogramOpts{
			Name: "commit_batch_size", Help: "Transactions sent to the database together.", Buckets: prometheus.ExponentialBuckets(1, 2, 12),
		}),
		Commits:   f.NewCounter(prometheus.CounterOpts{Name: "commits_total", Help: "Transactions this node committed."}),
		Conflicts: f.NewCounter(prometheus.CounterOpts{Name: "conflicts_total", Help: "Writes refused by a conflict or a failed precondition."}),
		Leases:    f.NewGauge(prometheus.GaugeOpts{Name: "leases", Help: "Renewable leases in the store."}),
		ExpiryLag: f.NewGauge(prometheus.GaugeOpts{Name: "lease_expiry_lag_seconds", Help: "How long the lease that is most overdue has been due."}),
		Expiries:  f.NewCounter(prometheus.CounterOpts{Name: "lease_expiries_total", Help: "Leases and ttls that this node ended because their time was up."}),
		Errors:    counters("request_errors_total", "Error replies.", "code"),
		Replays:   counters("replays_total", "Replays granted.", "source"),
		Refusals:  counters("replay_refusals_total", "Replays refused and streams reset.", "reason"),
	}
}

// Gauge reports a value that is read at each scrape.
func (m *Metrics) Gauge(name, help string, value func() float64) {
	m.factory.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, value)
}

// Counter reports a count that is kept elsewhere.
func (m *Metrics) Counter(name, help string, labels prometheus.Labels, value func() uint64) {
	m.factory.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help, ConstLabels: labels}, func() float64 { return float64(value()) })
}

// Cache reports the hits and misses of a cache.
func (m *Metrics) Cache(name string, stats func() (hits, misses uint64)) {
	labels := prometheus.Labels{"cache": name}
	m.Counter("cache_hits_total", "Reads that a cache answered.", labels, func() uint64 { hits, _ := stats(); return hits })
	m.Counter("cache_misses_total", "Reads that a cache could not answer.", labels, func() uint64 { _, misses := stats(); return misses })
}

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}
