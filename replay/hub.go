package replay

import (
	"strings"
	"sync"

	"github.com/annal-project/annal/protocol/mtw"
)

// hub knows which cursors to wake when a channel changes.
type hub struct {
	mu       sync.RWMutex
	channels map[string][]*Cursor
	// patterns is keyed by the name that a pattern hangs from: "chat" for
	// "chat.*" and "chat.**", and "" for "*".
	patterns map[string][]*Cursor
}

func (h *hub) listOf(c *Cursor) (lists map[string][]*Cursor, key string) {
	if h.channels == nil {
		h.channels, h.patterns = map[string][]*Cursor{}, map[string][]*Cursor{}
	}
	if c.pattern == nil {
		return h.channels, c.name
	}
	return h.patterns, c.name[:max(strings.LastIndexByte(c.name, '.'), 0)]
}

func (h *hub) add(c *Cursor) {
	h.mu.Lock()
	defer h.mu.Unlock()
	lists, key := h.listOf(c)
	c.slot = len(lists[key])
	lists[key] = append(lists[key], c)
}

func (h *hub) remove(c *Cursor) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if c.slot < 0 {
		return
	}
	lists, key := h.listOf(c)
	list := lists[key]
	last := len(list) - 1
	list[c.slot] = list[last]
	list[c.slot].slot, list[last] = c.slot, nil
	c.slot = -1
	if lists[key] = list[:last]; last == 0 {
		delete(lists, key)
	}
}

// wake needs h.mu. from is the first position of the commit that changed the channel.
func (h *hub) wake(channel string, from uint64) {
	for _, c := range h.channels[channel] {
		c.wake()
	}
	if len(h.patterns) == 0 {
		return
	}
	for root := channel; ; root = root[:max(strings.LastIndexByte(root, '.'), 0)] {
		for _, c := range h.patterns[root] {
			if mtw.Match(c.name, channel) {
				c.pattern.nextMatch.CompareAndSwap(0, from)
				c.wake()
			}
		}
		if root == "" {
			return
		}
	}
}
