package httpapi

import (
	"io"
	"net/http"
	"slices"
	"time"
)

// pace is how much a peer must take or send within the stall timeout. A deadline
// on the whole body would fail honest peers on slow links.
const pace = 32 << 10

type pacedWriter struct {
	http.ResponseWriter
	control *http.ResponseController
	timeout time.Duration
}

func newPacedWriter(w http.ResponseWriter, timeout time.Duration) *pacedWriter {
	return &pacedWriter{w, http.NewResponseController(w), timeout}
}

func (w *pacedWriter) Write(data []byte) (written int, err error) {
	for part := range slices.Chunk(data, pace) {
		_ = w.control.SetWriteDeadline(time.Now().Add(w.timeout)) // every server's writer has deadlines
		n, err := w.ResponseWriter.Write(part)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}

// flush sends what is buffered, and lifts the deadline for the wait that follows.
func (w *pacedWriter) flush() error {
	defer w.control.SetWriteDeadline(time.Time{}) //nolint:errcheck // as in Write
	return w.control.Flush()
}

// pacedReader reads a request's body.
type pacedReader struct {
	body io.Reader
	w    *pacedWriter
	left int // until the deadline moves
}

func (r *pacedReader) Read(dst []byte) (int, error) {
	if r.left <= 0 {
		r.left = pace
		_ = r.w.control.SetReadDeadline(time.Now().Add(r.w.timeout)) // as in Write
	}
	n, err := r.body.Read(dst)
	if r.left -= n; err == io.EOF {
		_ = r.w.control.SetReadDeadline(time.Time{})
	}
	return n, err
}
