package store

import (
	"bytes"
	"strings"

	"github.com/oklog/ulid/v2"
	"github.com/tidwall/btree"
	"go.etcd.io/bbolt"

	"github.com/annal-project/annal/internal/pack"
	"github.com/annal-project/annal/wal"
)

// Table names an ordered map that records write to.
type Table uint8

// The tables, with their keys and what an [Entry] means in each. Carry records
// store the numbers, so they are frozen.
const (
	// Producers: principal, producer. Number is the last number it used.
	Producers Table = iota
	// Keys: a record's Key. ID and Number are the receipt of the first publish.
	Keys
	// Cursors: principal, name, channel or pattern. ID is the cursor, and
	// Number is 1 for a subscription with echo.
	Cursors

	// Markers: principal, channel. ID and Number are the last message read and its seq.
	Markers
	// Changes: a [PositionKey]. Number is a [Change], and ID the other record of the pair.
	Changes
	// Revocations: principal. ID is the record that revoked its credentials.
	Revocations
	// Erasures: the ID of an erasure that has not finished, which ID repeats.
	Erasures
	// Runs and OpenRuns are read through [Store.Run]. OpenRuns has those that have not
	// ended or are not yet posted, with the run in ID.
	Runs
	OpenRuns
	// Machines and Instances are read through a [MachineView].
	Machines
	Instances

	tableCount
)

var tableBuckets = [tableCount]bucket{"producers", "keys", "cursors", "markers", "changes", "revocations", "erasures", "runs-state", "runs-open", "machines", "instances"}

// Change says what a channel's record has to do with edits. One that has no entry
// in [Changes] is a message as it was published.
type Change = uint64

// The values of a [Changes] entry.
const (
	Edited  Change = 1 + iota // a message; ID is its latest edit
	Deleted                   // a message; ID is the deletion or erasure
	IsEvent                   // an edit or deletion; ID is its message
)

// Entry is a table's value.
type Entry struct {
	// Position is that of the record that wrote the entry.
	Position uint64
	// Expires is a time in Unix milliseconds, or 0 for never.
	Expires uint64
	Number  uint64
	ID      ulid.ULID
	Data    []byte
	deleted bool
}

func (e Entry) liveAt(now uint64) bool { return !e.deleted && (e.Expires == 0 || now < e.Expires) }

// ifLiveAt hides a dead entry wholly, since whether a checkpoint has swept it must not show.
func (e Entry) ifLiveAt(now uint64) (Entry, bool) {
	if !e.liveAt(now) {
		return Entry{}, false
	}
	return e, true
}

func (e Entry) append(dst []byte) []byte {
	dst = pack.AppendUints(dst, e.Position, e.Expires, e.Number)
	if e.ID.IsZero() && len(e.Data) == 0 {
		return dst
	}
	return append(append(dst, e.ID[:]...), e.Data...)
}

func parseEntry(data []byte) Entry {
	f := wal.ReadFields(data)
	e := Entry{Position: f.Uint(), Expires: f.Uint(), Number: f.Uint(), ID: f.ID()}
	if f.More() {
		e.Data = bytes.Clone(f.Rest()) // data may be bbolt's
	}
	return e
}

// AppendKey builds a key, or a prefix of keys, from parts that contain no NUL.
func AppendKey(dst []byte, parts ...string) []byte {
	for _, part := range parts {
		dst = append(append(dst, part...), 0)
	}
	return dst
}

// LastKeyPart returns the last part given to [AppendKey].
func LastKeyPart(key string) string {
	key = strings.TrimSuffix(key, "\x00")
	return key[strings.LastIndexByte(key, 0)+1:]
}

// overlay holds a table's entries that are newer than the checkpoint.
type overlay = btree.Map[string, Entry]

// Get returns a table's entry, if it had not expired by the last record's time.
func (s *Store) Get(table Table, key []byte) (Entry, bool, error) {
	e, err := s.lookup(table, string(key))
	e, live := e.ifLiveAt(s.Last().Time())
	return e, live, err
}

// lookup gives an absent entry as a deleted one.
func (s *Store) lookup(table Table, key string) (Entry, error) {
	s.mu.RLock()
	e, found := s.tables[table].Get(key)
	s.mu.RUnlock()
	if found {
		return e, nil
	}
	e.deleted = true
	err := s.disk.view(func(tx *bbolt.Tx) {
		if value := tableBuckets[table].get(tx, []byte(key)); value != nil {
			e = parseEntry(value)
		}
	})
	return e, err
}

// Range passes visit the live entries whose keys have the prefix and are not
// below from, in key order, until it returns false. visit runs inside an index
// transaction: it must not block or call the store.
func (s *Store) Range(table Table, prefix, from []byte, visit func(key string, e Entry) bool) error {
	start := max(string(prefix), string(from))
	s.mu.Lock() // Copy marks the nodes as shared
	newer, now := s.tables[table].Copy(), s.last.Time()
	s.mu.Unlock()
	return s.disk.view(func(tx *bbolt.Tx) {
		stored := tableBuckets[table].cursor(tx)
		storedKey, value := stored.seek([]byte(start))
		recent := newer.Iter()
		for more := recent.Seek(start); more || storedKey != nil; {
			var key string
			var e Entry
			if more && (storedKey == nil || recent.Key() <= string(storedKey)) {
				key, e = recent.Key(), recent.Value()
				more = recent.Next()
			} else {
				key, e = string(storedKey), parseEntry(value)
			}
			if key == string(storedKey) {
				storedKey, value = stored.next()
			}
			if !strings.HasPrefix(key, string(prefix)) || e.liveAt(now) && !visit(key, e) {
				return
			}
		}
	})
}
