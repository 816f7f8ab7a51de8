package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/annal-project/annal/broker"
)

// state collects the broker's gauges, asking it once for all of them.
type state struct{ broker *broker.Broker }

func (s state) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(s, out) }

func (s state) Collect(out chan<- prometheus.Metric) {
	gauge := func(name, help string, value float64) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), prometheus.GaugeValue, value)
	}
	stats, usage, healthy := s.broker.Stats(), s.broker.Usage(), 0.0
	if s.broker.Err() == nil {
		healthy = 1
	}
	gauge("annal_healthy", "1 until storage has failed, and then 0.", healthy)
	gauge("annal_log_position", "Position of the last durable record.", float64(stats.Position))
	gauge("annal_log_bytes", "Size of the log.", float64(usage.LogBytes))
	gauge("annal_log_segments", "Files in the log.", float64(usage.Segments))
	gauge("annal_index_lag_records", "Records that a restart would index again.", float64(stats.IndexBacklog))
	gauge("annal_reader_lag_messages", "Messages by which the slowest subscriber of any channel is behind.", float64(usage.ReaderLag))
	gauge("annal_connections", "Admitted connections and event streams.", float64(usage.Connections))
	gauge("annal_subscriptions", "Open subscriptions.", float64(usage.Subscriptions))
	if cluster, ready := s.broker.Cluster(), 0.0; cluster != nil {
		if cluster.Ready {
			ready = 1
		}
		gauge("annal_cluster_ready", "1 while this node is in touch with its cluster's quorum.", ready)
		gauge("annal_cluster_nodes", "Nodes that this one hears from, itself included.", float64(len(cluster.Peers)+1))
		gauge("annal_cluster_applied", "Last message of the stream that this node has applied.", float64(cluster.Applied))
	}
}
