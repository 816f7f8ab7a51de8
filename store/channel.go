package store

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/oklog/ulid/v2"
	"go.etcd.io/bbolt"

	"github.com/annal-project/annal/internal/pack"
	"github.com/annal-project/annal/wal"
)

// Channel is the state of one channel.
type Channel struct {
	Seq    uint64 // of the last record
	LastID ulid.ULID
	Bytes  uint64 // of payload in the records that have not expired

	// LastChange is the position of the last record that edited or deleted a
	// message here. No later record has an entry in [Changes].
	LastChange uint64

	// The records up to and including this one have expired.
	TrimmedSeq uint64
	TrimmedID  ulid.ULID
	// TrimmedBy is the position of the record that says so.
	TrimmedBy uint64
	// Dropped says that the next checkpoint forgets the channel, whose state then reads as zero.
	Dropped bool
}

// LastPosition is the log position of the channel's last record.
func (c Channel) LastPosition() uint64 { return wal.Position(c.LastID) }

// TrimmedPosition is the log position of the channel's last expired record.
func (c Channel) TrimmedPosition() uint64 { return wal.Position(c.TrimmedID) }

// HasExpired reports whether a record that was once in the channel no longer is.
func (c Channel) HasExpired(position uint64) bool {
	return c.Seq == 0 || position <= c.TrimmedPosition()
}

func (c *Channel) trim(args TrimArgs, by uint64) {
	c.TrimmedSeq, c.TrimmedID, c.Bytes, c.TrimmedBy = args.Seq, args.ID, args.Bytes, by
	if c.Dropped = args.Drop; c.Seq < args.Seq { // a rebuild after every record has gone
		c.Seq, c.LastID = args.Seq, args.ID
	}
}

// A channel's head in bbolt is its state followed by its open run.
func (c Channel) append(dst []byte) []byte {
	dst = append(binary.AppendUvarint(dst, c.Seq), c.LastID[:]...)
	dst = pack.AppendUints(dst, c.Bytes, c.LastChange, c.TrimmedSeq)
	if c.TrimmedSeq > 0 {
		dst = binary.AppendUvarint(append(dst, c.TrimmedID[:]...), c.TrimmedBy)
	}
	return dst
}

func parseHead(head []byte) (c Channel, open run) {
	f := wal.ReadFields(head)
	c = Channel{Seq: f.Uint(), LastID: f.ID(), Bytes: f.Uint(), LastChange: f.Uint(), TrimmedSeq: f.Uint()}
	if c.TrimmedSeq > 0 {
		c.TrimmedID, c.TrimmedBy = f.ID(), f.Uint()
	}
	return c, f.Rest()
}

// channel is a channel that was written to lately.
type channel struct {
	name string
	// staged is 1 + its index in Tx.staged, or 0. Only the writer uses it.
	staged int

	// The rest is guarded by Store.mu.
	state     Channel
	changedAt ulid.ULID
	dirty     bool     // it is in Store.dirty, or in a checkpoint under way
	indexed   uint64   // bbolt has its positions up to here...
	recent    []uint64 // ...and these follow
}

func newChannel(name string, stored Channel) *channel {
	return &channel{name: name, state: stored, indexed: stored.LastPosition()}
}

// maxIdleChannels bounds the channels kept in memory although bbolt has all of them.
const maxIdleChannels = 200_000

// evictIfCrowded needs s.mu, and the writer's goroutine.
func (s *Store) evictIfCrowded() {
	if len(s.channels) <= maxIdleChannels+len(s.dirty)+s.checkpointing {
		return
	}
	excess := maxIdleChannels / 8
	for name, c := range s.channels {
		if !c.dirty {
			delete(s.channels, name)
			if excess--; excess == 0 {
				return
			}
		}
	}
}

// Channel returns a channel's state; that of an unused name is zero.
func (s *Store) Channel(name string) (Channel, error) {
	if view, cached := s.cached(name); cached {
		return view.state, nil
	}
	return s.disk.channel(name)
}

// channelView stays valid without the lock, because recent is only appended to.
type channelView struct {
	state   Channel
	indexed uint64
	recent  []uint64
}

func (s *Store) cached(name string) (channelView, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	c := s.channels[name]
	if c == nil {
		return channelView{}, false
	}
	return channelView{c.state, c.indexed, c.recent}, true
}

func (d *disk) channel(name string) (c Channel, err error) {
	err = d.view(func(tx *bbolt.Tx) { c, _ = parseHead(heads.get(tx, []byte(name))) })
	return c, err
}

// ChannelNames returns, in order, up to limit names that have the prefix and
// sort after the given name.
func (s *Store) ChannelNames(prefix, after string, limit int) ([]string, error) {
	start := max(prefix, after+"\x00")
	var names []string
	s.mu.RLock()
	s.unlisted.Ascend(start, func(name string) bool {
		if !strings.HasPrefix(name, prefix) {
			return false
		}
		names = append(names, name)
		return len(names) < limit
	})
	s.mu.RUnlock()
	err := s.disk.view(func(tx *bbolt.Tx) {
		c := heads.cursor(tx)
		name, _ := c.seek([]byte(start))
		for n := 0; n < limit && name != nil && bytes.HasPrefix(name, []byte(prefix)); n++ {
			names = append(names, string(name))
			name, _ = c.next()
		}
	})
	slices.Sort(names)
	names = slices.Compact(names)
	return names[:min(limit, len(names))], err
}
