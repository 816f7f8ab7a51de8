package metrics

import dto "github.com/prometheus/client_model/go"

// Latencies is a histogram since the server started, in seconds.
type Latencies struct {
	Count   uint64   `json:"count"`
	Sum     float64  `json:"sum"`
	Buckets []Bucket `json:"buckets"`
}

// Bucket counts the events that took at most Bound.
type Bucket struct {
	Bound float64 `json:"le"`
	Count uint64  `json:"count"`
}

// Fsyncs returns what a scrape shows as annal_fsync_duration_seconds.
func (m *Metrics) Fsyncs() Latencies {
	var metric dto.Metric
	_ = m.fsync.Write(&metric) // a histogram's never fails
	histogram := metric.GetHistogram()
	latencies := Latencies{Count: histogram.GetSampleCount(), Sum: histogram.GetSampleSum()}
	for _, b := range histogram.GetBucket() {
		latencies.Buckets = append(latencies.Buckets, Bucket{b.GetUpperBound(), b.GetCumulativeCount()})
	}
	return latencies
}
