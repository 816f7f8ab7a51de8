package transfer

import (
	"bytes"
	"context"
	"io"
)

const (
	// batchMessages is the server's limit, which covers the messages that hold marks.
	batchMessages = 1000
	batchBytes    = 1 << 20
)

// batcher hands over whatever has been read so far, so a slow pipe's lines are not held back.
type batcher struct {
	ready chan batch // holds the batch being filled, once it has an entry
	taken chan struct{}
	end   chan error
}

type batch struct {
	entries        []entry
	messages, size int
}

func newBatcher() *batcher {
	return &batcher{ready: make(chan batch, 1), taken: make(chan struct{}, 1), end: make(chan error, 1)}
}

func (b *batcher) fill(ctx context.Context, r io.Reader, options Import) {
	marks := marker{source: options.Source, seen: map[mark]int{}}
	for line, err := range Lines(r) {
		// Joined files have a byte-order mark at each seam.
		text := bytes.TrimSpace(bytes.TrimPrefix(line.Text, []byte(byteOrderMark)))
		if err == nil && len(text) == 0 {
			continue
		}
		var e entry
		if err == nil {
			e, err = parseEntry(text, options.Channel)
		}
		if err != nil {
			b.end <- atLine(line.Number, err)
			return
		}
		e.line, e.mark, e.identity = line.Number, marks.mark(&e), nil
		if !b.add(ctx, e, len(text)) {
			return
		}
	}
	b.end <- io.EOF
}

func (b *batcher) add(ctx context.Context, e entry, size int) bool {
	for ctx.Err() == nil {
		var open batch
		select {
		case open = <-b.ready:
		default:
		}
		cost := 1
		if len(open.entries) == 0 || open.entries[len(open.entries)-1].channel != e.channel {
			cost = 2
		}
		if len(open.entries) == 0 || open.messages+cost <= batchMessages && open.size+size <= batchBytes {
			b.ready <- batch{append(open.entries, e), open.messages + cost, open.size + size}
			return true
		}
		b.ready <- open
		select {
		case <-b.taken:
		case <-ctx.Done():
		}
	}
	return false
}

// next returns io.EOF, or the fault in a line, only after every entry before it.
func (b *batcher) next(ctx context.Context) ([]entry, error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	var got batch
	select {
	case got = <-b.ready:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case err := <-b.end:
		if len(b.ready) == 0 {
			return nil, err
		}
		b.end <- err
		got = <-b.ready
	}
	select {
	case b.taken <- struct{}{}:
	default:
	}
	return got.entries, nil
}
