package server

import (
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/annal-project/annal/internal/metrics"
)

// connectionLimit is shared by every listener.
type connectionLimit struct {
	limit   int64
	open    atomic.Int64
	logger  *slog.Logger
	metrics *metrics.Metrics
	warning rate.Sometimes
}

func newConnectionLimit(limit int, logger *slog.Logger, m *metrics.Metrics) *connectionLimit {
	return &connectionLimit{limit: int64(limit), logger: logger, metrics: m, warning: rate.Sometimes{Interval: time.Minute}}
}

// limitedListener closes connections over the limit at once, so that their clients
// back off instead of waiting in the kernel's queue.
type limitedListener struct {
	net.Listener
	*connectionLimit
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		c, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.open.Load() < l.limit {
			l.open.Add(1)
			return &countedConn{TCPConn: c.(*net.TCPConn), open: &l.open}, nil
		}
		_ = c.Close() // nothing was sent
		l.metrics.Refused(metrics.MaxConnections)
		l.warning.Do(func() { l.logger.Warn("refusing connections: limits.max_connections is reached", "limit", l.limit) })
	}
}

type countedConn struct {
	*net.TCPConn
	open   *atomic.Int64
	closed atomic.Bool
}

func (c *countedConn) Close() error {
	if !c.closed.Swap(true) {
		c.open.Add(-1)
	}
	return c.TCPConn.Close()
}
