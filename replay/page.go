package replay

import (
	"slices"
	"strconv"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// pageBytes bounds the encoded messages of a page, unless it has only one.
const pageBytes = 8 << 20

// Span is a stretch of the log to page through.
type Span struct {
	// From is where to start, going forward. If nil, the page is the last before the end.
	From *Place
	// Before is the position at which to end, or 0 for the end of the log.
	Before uint64
	Limit  int
	// Changes includes a channel's edits and deletions.
	Changes bool
}

func (s Span) through() uint64 {
	if s.Before == 0 {
		return store.Newest
	}
	return s.Before - 1
}

// Page is part of a channel's history, oldest first.
type Page struct {
	Messages []*Message
	// HasMore says that there are more in the direction of paging.
	HasMore bool
	// Gap is set if the page begins where older messages have expired.
	Gap *Gap
}

// History returns one page of a channel.
func (r *Reader) History(name string, span Span) (Page, error) {
	for {
		page, overtaken, err := r.history(name, span)
		if err != nil || !overtaken {
			return page, err
		}
	}
}

func (r *Reader) history(name string, span Span) (page Page, overtaken bool, err error) {
	forward, from, through := span.From != nil, Place{}, span.through()
	if forward {
		from = *span.From
	}
	after := wal.Position(from.After)
	room := pageRoom{messages: span.Limit, bytes: pageBytes}
	// Large messages are read a few at a time, so that little is read in vain.
	for first, want := true, min(span.Limit+1, 64); !page.HasMore; first = false {
		var state store.Channel
		var positions []uint64
		if forward {
			state, positions, err = r.store.After(name, after, want)
			end, _ := slices.BinarySearch(positions, through+1)
			positions = positions[:end]
		} else {
			state, positions, err = r.store.Through(name, through, want)
		}
		if err != nil {
			return Page{}, false, err
		}
		gap := gapAfter(name, state, after, from.since)
		if n := len(page.Messages); forward && gap != nil && !first || !forward && n > 0 && page.Messages[n-1].Seq <= state.TrimmedSeq {
			return Page{}, true, nil
		}
		if first || !forward {
			page.Gap = gap
		}
		if len(positions) == 0 {
			break
		}
		messages, overtaken, err := r.loadChannel(nil, name, state, positions, pageBytes)
		if err != nil || overtaken {
			return Page{}, overtaken, err
		}
		if !forward && len(messages) < len(positions) {
			want = max(len(messages)/2, 1) // the newest were not reached
			continue
		}
		if forward {
			after = messages[len(messages)-1].Position
		} else {
			through = messages[0].Position - 1
			slices.Reverse(messages)
		}
		for _, m := range messages {
			if m.IsChange() && !span.Changes {
				continue
			}
			if page.HasMore = !room.take(m); page.HasMore {
				break
			}
			page.Messages = append(page.Messages, m)
		}
		want = min(want+1, max(room.messages+1, 8), 64)
	}
	if !forward {
		if slices.Reverse(page.Messages); page.HasMore {
			page.Gap = nil
		}
	}
	return page, false, nil
}

// pageRoom is what a page has left. Its first message always fits.
type pageRoom struct {
	messages, bytes int
	used            bool
}

func (p *pageRoom) take(m *Message) bool {
	// Escaping can double a name, and the fixed fields come to under 1 KiB.
	size := m.Delivered().EncodedLen() + len(m.Metadata) + 6*len(m.ClientID) + 2*(len(m.Channel)+len(m.Principal)) + 1024
	if p.messages == 0 || p.used && size > p.bytes {
		return false
	}
	p.messages, p.bytes, p.used = p.messages-1, p.bytes-size, true
	return true
}

// AppendJSON appends the page as every door sends it.
func (p Page) AppendJSON(dst []byte) []byte {
	dst = append(dst, `{"messages":[`...)
	for i, m := range p.Messages {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = m.AppendEnvelope(dst)
	}
	dst = strconv.AppendBool(append(dst, `],"has_more":`...), p.HasMore)
	if p.Gap != nil {
		dst = strconv.AppendUint(append(dst, `,"gap":{"first_seq":`...), p.Gap.FirstSeq, 10)
		dst = append(AppendID(append(dst, `,"cursor":`...), p.Gap.Cursor), '}')
	}
	return append(dst, '}')
}
