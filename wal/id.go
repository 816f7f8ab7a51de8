package wal

import (
	"encoding/binary"
	"time"

	"github.com/oklog/ulid/v2"
)

// A record's ULID is laid out as
//
//	| time: 48 bits | position: 48 | log tag: 16 | entropy: 16 |
//
// The time never falls and the position always rises, so IDs rise strictly
// whatever the clock does, and an ID says where its record is. The tag is drawn
// once for a log: it tells an expired record's ID from another log's.

// NextID returns the ID of the record after last, which is zero in an empty log.
func NextID(last ulid.ULID, now time.Time, entropy uint32) ulid.ULID {
	var id ulid.ULID
	millis := min(uint64(max(now.UnixMilli(), 0)), ulid.MaxTime())
	binary.BigEndian.PutUint64(id[4:], Position(last)+1)
	_ = id.SetTime(max(millis, last.Time())) // within range by the min above
	binary.BigEndian.PutUint32(id[12:], entropy)
	if !last.IsZero() {
		copy(id[12:14], last[12:14])
	}
	return id
}

// Position returns the place in the log, from 1, of the record with this ID.
func Position(id ulid.ULID) uint64 {
	return binary.BigEndian.Uint64(id[4:]) & (1<<48 - 1)
}

func sameLog(a, b ulid.ULID) bool { return a[12] == b[12] && a[13] == b[13] }
