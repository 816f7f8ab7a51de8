package wsio

import (
	"math/bits"
	"sync"
)

// Pooled buffers have a capacity that is a power of two from 4 KiB to 1 MiB. Larger ones are left to the collector.
const (
	minPooledShift = 12
	maxPooledShift = 20
)

var pools [maxPooledShift - minPooledShift + 1]sync.Pool

type buffer struct{ data []byte }

func sizeClass(size int) int { return max(bits.Len(uint(max(size, 1)-1))-minPooledShift, 0) }

// newBuffer returns an empty buffer with room for at least size bytes.
func newBuffer(size int) *buffer {
	if class := sizeClass(size); class < len(pools) {
		if b, ok := pools[class].Get().(*buffer); ok {
			return b
		}
		size = 1 << (class + minPooledShift)
	}
	return &buffer{make([]byte, 0, size)}
}

// resized releases b and returns a buffer with the same content and room for size bytes.
func (b *buffer) resized(size int) *buffer {
	next := newBuffer(size)
	next.data = append(next.data, b.data...)
	b.release()
	return next
}

func (b *buffer) release() {
	if b == nil {
		return
	}
	if class := sizeClass(cap(b.data)); class < len(pools) {
		b.data = b.data[:0]
		pools[class].Put(b)
	}
}
