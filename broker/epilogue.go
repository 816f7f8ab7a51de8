package broker

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// epilogue writes the server's records that end a restored or repaired log. They begin
// a segment, and are later than any record that was left out, so that no cursor from
// the abandoned history can pass for one of the new.
type epilogue struct {
	log *wal.Builder
	now time.Time
	// starts and last describe the segments before the epilogue.
	starts []uint64
	last   uint64
	err    error
}

func newEpilogue(log *wal.Builder, now time.Time, last ulid.ULID) *epilogue {
	return &epilogue{log: log, now: after(now, last), starts: log.Starts(), last: log.Head().Position()}
}

// after returns now, or else the first millisecond that is later than a record.
func after(now time.Time, record ulid.ULID) time.Time {
	return time.UnixMilli(max(now.UnixMilli(), int64(record.Time())+1))
}

// serverRecord completes the record that follows last, with body as JSON unless it is nil.
func serverRecord(r wal.Record, last ulid.ULID, now time.Time, body any) wal.Record {
	var random [20]byte
	_, _ = rand.Read(random[:]) // never fails
	r.ID, r.Door, r.Principal = wal.NextID(last, now, binary.BigEndian.Uint32(random[16:])), DoorServer, serverPrincipal
	var content replay.Content
	if body != nil {
		data, _ := json.Marshal(body) // strings, numbers and IDs only
		content.Payload = mtw.Payload{Kind: mtw.KindJSON, Data: data}
	}
	r.SetBody([16]byte(random[:16]), content.Encode())
	return r
}

// add appends a record. finish reports any failure.
func (e *epilogue) add(r wal.Record, body any) ulid.ULID {
	r = serverRecord(r, e.log.Head().ID, e.now, body)
	if e.err == nil && e.log.Head().Position() == e.last {
		e.err = e.log.StartSegment(r.ID)
	}
	if e.err == nil {
		e.err = e.log.Add(&r)
	}
	return r.ID
}

func (e *epilogue) announce(cuts *cutAudit) {
	for _, args := range cuts.announcements(e.starts, e.last) {
		e.add(wal.Record{Kind: store.KindCompact, Args: args.Append(nil)}, nil)
	}
}

func (e *epilogue) trim(trims lateTrims) {
	for _, channel := range slices.Sorted(maps.Keys(trims)) {
		e.add(wal.Record{Kind: store.KindTrim, Channel: channel, Args: trims[channel].Append(nil)}, nil)
	}
}

func (e *epilogue) finish() error {
	if e.err != nil {
		return e.err
	}
	return e.log.Finish()
}

// lateTrims are trims to record again, by channel.
type lateTrims map[string]*store.TrimArgs

// count is given each record that is kept, and adds up the bytes that each trim leaves.
func (t lateTrims) count(r *wal.Record) {
	if trim := t[r.Channel]; trim != nil && r.Seq > trim.Seq {
		trim.Bytes += store.ParseMessageArgs(r.Args).Size
	}
}
