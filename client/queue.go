package client

// A queue is a ring that grows by doubling.
type queue[T any] struct {
	ring []T // its length is 0 or a power of two
	head int
	len  int
}

// at returns the item that has i others before it. The pointer is good until the next push.
func (q *queue[T]) at(i int) *T { return &q.ring[(q.head+i)&(len(q.ring)-1)] }

// push adds a zero item and returns it.
func (q *queue[T]) push() *T {
	if q.len == len(q.ring) {
		ring := make([]T, max(2*q.len, 4))
		n := copy(ring, q.ring[q.head:])
		copy(ring[n:], q.ring[:q.head])
		q.ring, q.head = ring, 0
	}
	q.len++
	return q.at(q.len - 1)
}

// drop removes the oldest item.
func (q *queue[T]) drop() {
	var zero T
	q.ring[q.head] = zero
	q.head = (q.head + 1) & (len(q.ring) - 1)
	if q.len--; q.len == 0 {
		q.head = 0 // so that a queue that is mostly short stays in the processor's cache
	}
}
