package wsio

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"
)

func stalled(timeout time.Duration) error {
	return fmt.Errorf("the peer has read nothing for %v: %w", timeout, os.ErrDeadlineExceeded)
}

// A deadlineWriter fails a write that makes no progress for the timeout, on a connection that survives a missed deadline.
// It lets a short deadline lapse and renews it only then, so most writes touch neither a timer nor the clock.
type deadlineWriter struct {
	to      io.Writer
	conn    net.Conn
	timeout time.Duration
}

// checksPerTimeout sets how late a stall may be noticed: by this fraction of the timeout.
const checksPerTimeout = 8

func newDeadlineWriter(to io.Writer, conn net.Conn, timeout time.Duration) *deadlineWriter {
	_ = conn.SetWriteDeadline(time.Now()) // fails only if conn is closed, as the first write will find
	return &deadlineWriter{to, conn, timeout}
}

func (w *deadlineWriter) Write(p []byte) (written int, err error) {
	var progressed time.Time
	for {
		n, err := w.to.Write(p[written:])
		if written += n; err == nil || !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
		now := time.Now()
		if n > 0 || progressed.IsZero() {
			progressed = now
		} else if now.Sub(progressed) >= w.timeout {
			return written, stalled(w.timeout)
		}
		if err := w.conn.SetWriteDeadline(now.Add(w.timeout / checksPerTimeout)); err != nil {
			return written, err
		}
	}
}

// A watchdogWriter does the same for TLS, which a missed deadline ruins, and for streams that have no deadlines.
// It can see progress only a chunk at a time, and ends a stalled write by closing the connection.
type watchdogWriter struct {
	to      io.Writer
	timeout time.Duration
	abort   func()
	timer   *time.Timer
}

const watchedChunk = 64 << 10

func (w *watchdogWriter) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		if w.timer == nil {
			w.timer = time.AfterFunc(w.timeout, w.abort)
		} else {
			w.timer.Reset(w.timeout)
		}
		var n int
		n, err = w.to.Write(p[written:min(written+watchedChunk, len(p))])
		if written += n; !w.timer.Stop() {
			err = stalled(w.timeout)
		}
	}
	return written, err
}
