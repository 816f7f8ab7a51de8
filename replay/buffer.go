package replay

// Buffer is memory that steps reuse, which spares a replay most of its allocation. The
// messages of a step that was given one are valid only until it is next used or reset,
// and so are their strings. The zero value is ready.
type Buffer struct {
	messages []*Message
	slab     []Message
	data     []byte
}

// Reset lets go of the last step's messages, before a buffer is put aside.
func (b *Buffer) Reset() {
	clear(b.messages)
	clear(b.slab)
	b.messages, b.slab = b.messages[:0], b.slab[:0]
}

// ready returns an empty buffer for one load: b, or if it is nil one that will not be reused.
func (b *Buffer) ready(count int) *Buffer {
	if b == nil {
		return &Buffer{messages: make([]*Message, 0, count)}
	}
	if b.Reset(); b.data == nil {
		b.data = make([]byte, 0, 3*stepBytes)
	}
	return b
}
