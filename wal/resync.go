package wal

import (
	"bytes"
	"encoding/binary"
	"sort"

	"github.com/oklog/ulid/v2"
)

// stubSize is that of an expired record, the shortest entry.
const stubSize = checksumSize + 1 + 1 + len(Hash{})

// remains finds the sound entries in the bytes of a damaged segment.
//
// Past a fault it searches byte by byte, and a payload can imitate an entry, though not a
// frame header. So an entry found by searching is on trial until the next frame header:
// a later entry for the same position replaces it, and it is never taken from inside a
// record that only has a bad body.
type remains struct {
	data  []byte
	nonce uint32 // 0 if it is lost
	// limit is the highest position that the file can hold.
	limit uint64

	entries []foundEntry
	// chains has the chain after each frame whose header is sound, by last position.
	chains map[uint64]Hash

	// The latest sound frame header says where its frame ends.
	frameEnd  int
	frameLast uint64
	// floor is the position expected at floorAt, where certainty ended.
	floor   uint64
	floorAt int
}

type foundEntry struct {
	position   uint64
	start, end int
}

// guessNonce is for a segment whose header is damaged. It is stored there and in each frame.
func guessNonce(data []byte) uint32 {
	if len(data) < segmentHeaderSize+frameHeaderSize {
		return 0
	}
	frames := data[segmentHeaderSize:]
	for _, nonce := range [...]uint32{le.Uint32(frames), le.Uint32(data[12:])} {
		if nonce&1 == 1 && holdsFrame(frames, nonce, 0) {
			return nonce
		}
	}
	return 0
}

func (m *remains) scan(first uint64) {
	m.chains = map[uint64]Hash{}
	at, next, certain := segmentHeaderSize, first, true
	for at < len(m.data) {
		if certain {
			m.floor, m.floorAt = next, at
		}
		if h, ok := m.frameAt(at); ok {
			m.dropFrom(h.first)
			at, next, certain = at+frameHeaderSize, h.first, true
			m.frameEnd, m.frameLast = at+int(h.length), h.first+uint64(h.count)-1
			m.chains[m.frameLast] = h.chain
		} else if size := m.entryAt(at, next); size > 0 {
			m.dropFrom(next)
			m.entries = append(m.entries, foundEntry{next, at, at + size})
			at, next = at+size, next+1
		} else {
			at, next = m.search(at, next)
			certain = false
		}
	}
}

func (m *remains) dropFrom(position uint64) {
	if n := len(m.entries); n > 0 && m.entries[n-1].position >= position {
		m.entries = m.entries[:sort.Search(n, func(i int) bool { return m.entries[i].position >= position })]
	}
}

func (m *remains) frameAt(at int) (frameHeader, bool) {
	h, ok := parseFrameHeader(m.data[at:], m.nonce)
	return h, ok && m.nonce != 0 && h.first >= m.floor && h.first+uint64(h.count)-1 <= m.limit
}

// entryAt returns the size of a sound entry, or 0.
func (m *remains) entryAt(at int, position uint64) int {
	if position > m.limit || at < m.frameEnd && position > m.frameLast {
		return 0
	}
	var r Record
	size, _ := r.decodeEntry(m.data[at:], position)
	return size
}

// claim reads the entry at an offset without checking it. A stub claims position 0.
func (m *remains) claim(at int) (position uint64, end int, ok bool) {
	if len(m.data)-at < stubSize {
		return 0, 0, false
	}
	length, n := binary.Uvarint(m.data[at+checksumSize:])
	if n <= 0 || length > maxFrameSize {
		return 0, 0, false
	}
	fields := m.data[at+checksumSize+n:]
	if end = at + checksumSize + n + int(length); Form(fields[0]) == Expired {
		return 0, end, end-at == stubSize
	}
	position = Position(ulid.ULID(fields[1:17]))
	return position, end, Form(fields[0]) < Expired && position > 0
}

// search returns the offset of the next frame header or entry after a fault, and the
// entry's position.
func (m *remains) search(fault int, expected uint64) (int, uint64) {
	inside := fault // the damaged record reaches this far, if its own length can be believed
	if position, end, ok := m.claim(fault); ok && position == expected && end <= m.frameEnd {
		inside = end
	}
	for at := fault; at < len(m.data); at++ {
		if _, ok := m.frameAt(at); ok {
			return at, expected
		}
		position := m.positionAt(at)
		if position == 0 {
			continue
		}
		if at >= inside {
			return at, position
		}
		// What a payload holds cannot run past its end, or close the frame.
		end, next := at, position
		for size := m.entryAt(end, next); size > 0; size = m.entryAt(end, next) {
			end, next = end+size, next+1
		}
		if end > inside || end == m.frameEnd && next == m.frameLast+1 {
			return at, position
		}
		at = end - 1
	}
	return len(m.data), expected
}

// positionAt returns the position of a sound entry that could follow the fault, or 0.
func (m *remains) positionAt(at int) uint64 {
	claimed, _, ok := m.claim(at)
	if !ok {
		return 0
	}
	low, high := m.floor, m.floor+uint64((at-m.floorAt)/stubSize)
	if at > m.floorAt+frameHeaderSize { // more than a frame header was damaged
		low++
	}
	if claimed > 0 {
		low, high = max(low, claimed), claimed
	}
	for position := low; position <= min(high, m.limit); position++ {
		if m.entryAt(at, position) > 0 { // the checksum starts from the position
			return position
		}
	}
	return 0
}

// sealedCount returns the number of records that a sound trailer gives, or 0.
func sealedCount(data []byte) uint64 {
	if len(data) < segmentHeaderSize+trailerSize {
		return 0
	}
	trailer := data[len(data)-trailerSize:]
	count := uint64(le.Uint32(trailer[4:]))
	if !bytes.HasPrefix(trailer, []byte(trailerMagic)) || !checksumHolds(trailer) || footerSize(count) > int64(len(data)) {
		return 0
	}
	return count
}
