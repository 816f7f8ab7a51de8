package client

import (
	"bytes"
	"strings"
)

// maxShared bounds the memory that messages which arrived together share, and so what keeping one of them can hold on to.
const maxShared = 8 << 10

// A keeper copies envelopes out of the socket's buffer, several in one allocation.
type keeper struct {
	// unread is the envelope being read and all that arrived behind it. It may be nil.
	unread []byte
	// copied is a copy of the start of what was unread when that was copiedAt bytes long.
	copied   []byte
	copiedAt int
	ids      strings.Builder
}

// keep returns lasting copies of body, which begins unread, and of its two ids joined.
func (k *keeper) keep(body, id, clientID []byte) (raw []byte, ids string) {
	if k.unread == nil {
		return bytes.Clone(body), string(id) + string(clientID)
	}
	start := k.copiedAt - len(k.unread)
	if k.copied == nil || start+len(body) > len(k.copied) {
		size := max(len(body), min(len(k.unread), maxShared))
		k.copied, k.copiedAt, start = bytes.Clone(k.unread[:size]), len(k.unread), 0
		k.ids.Reset()
		k.ids.Grow((len(id) + len(clientID) + 1) * (size / len(body)))
	}
	before := k.ids.Len()
	k.ids.Write(id)
	k.ids.Write(clientID)
	return k.copied[start : start+len(body) : start+len(body)], k.ids.String()[before:]
}

// forget must follow each WebSocket message.
func (k *keeper) forget() { k.unread, k.copied = nil, nil }
