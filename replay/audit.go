package replay

import (
	"bytes"
	"slices"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/wal"
)

const (
	// auditRecords and auditBytes bound what one request examines.
	auditRecords = 256 << 10
	auditBytes   = 256 << 20
	auditStretch = 256
)

// AuditPage is part of the whole log, oldest first.
type AuditPage struct {
	Records []*Message
	HasMore bool
	// Next is the last record examined, in the direction of paging.
	Next ulid.ULID
}

// Audit returns the records in a span that match. It examines a bounded stretch
// of the log, so a page may be short although it has more.
func (r *Reader) Audit(span Span, match func(*wal.Record) bool) (AuditPage, error) {
	var page AuditPage
	forward, low, high := span.From != nil, r.log.First(), min(span.through(), wal.Position(r.store.Last()))
	if forward {
		low, page.Next = max(low, wal.Position(span.From.After)+1), span.From.After
	}
	room := pageRoom{messages: span.Limit, bytes: pageBytes}
	// Expired records have no ID to go on from, so they do not count as examined.
	for examined, read, stretch := 0, 0, uint64(auditStretch); low <= high && !page.HasMore; {
		first := low
		if !forward {
			first = high - min(high-low, stretch-1)
		}
		positions := make([]uint64, min(high-first+1, stretch))
		for i := range positions {
			positions[i] = first + uint64(i)
		}
		records, err := r.load(nil, positions, pageBytes)
		if err != nil {
			return AuditPage{}, err
		}
		switch {
		case forward:
			low += uint64(len(records))
		case len(records) < len(positions):
			stretch = max(uint64(len(records))/2, 1) // the newest were not reached
			continue
		default:
			high, stretch = first-1, min(stretch+1, auditStretch)
			slices.Reverse(records)
		}
		for _, m := range records {
			if m.Form == wal.Expired {
				continue
			}
			wanted := match(&m.Record)
			if page.HasMore = examined >= auditRecords || read >= auditBytes || wanted && !room.take(m); page.HasMore {
				break
			}
			if page.Next, examined, read = m.ID, examined+1, read+m.Size(); wanted {
				page.Records = append(page.Records, m.detached())
			}
		}
	}
	if !forward {
		slices.Reverse(page.Records)
	}
	return page, nil
}

// detached copies a message out of the buffer that it shares with its neighbours.
func (m *Message) detached() *Message {
	r := m.Record
	r.Channel, r.Principal, r.Source = strings.Clone(r.Channel), strings.Clone(r.Principal), strings.Clone(r.Source)
	r.Key, r.Args, r.Body = strings.Clone(r.Key), bytes.Clone(r.Args), bytes.Clone(r.Body)
	copied := newMessage(&r)
	return &copied
}
