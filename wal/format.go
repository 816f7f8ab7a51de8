package wal

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"strings"

	"github.com/oklog/ulid/v2"
)

// The constants of format 1. Frozen.
const (
	formatVersion = 1
	segmentMagic  = "ANNALWAL"
	trailerMagic  = "SEAL"
	segmentSuffix = ".wal"

	segmentHeaderSize = 8 + 4 + 4 + 16 + 32 + 4
	frameHeaderSize   = 4 + 4 + 4 + 8 + 32 + 4
	trailerSize       = 4 + 4 + 4
	offsetSize        = 4

	// maxFrameSize and maxSegmentSize keep every offset within 32 bits.
	maxFrameSize   = 256 << 20
	maxSegmentSize = 1 << 30
)

var le = binary.LittleEndian

// Head is the end of the log at some moment. The zero Head is the empty log.
type Head struct {
	ID    ulid.ULID
	Chain Hash
}

// Position is the position of the last record.
func (h Head) Position() uint64 { return Position(h.ID) }

func segmentName(first ulid.ULID) string { return first.String() + segmentSuffix }

func parseSegmentName(name string) (ulid.ULID, bool) {
	text, found := strings.CutSuffix(name, segmentSuffix)
	id, err := ulid.ParseStrict(text)
	return id, found && err == nil
}

// appendChecksum ends the structure that begins at dst[start].
func appendChecksum(dst []byte, start int) []byte {
	return le.AppendUint32(dst, crc32.Checksum(dst[start:], castagnoli))
}

func checksumHolds(data []byte) bool {
	n := len(data) - checksumSize
	return le.Uint32(data[n:]) == crc32.Checksum(data[:n], castagnoli)
}

type segmentHeader struct {
	// nonce begins each frame. Publishers cannot know it, so no payload can
	// pass for a frame when recovery searches past a fault.
	nonce uint32
	// previous is the log's head before this segment.
	previous Head
}

func (h segmentHeader) append(dst []byte) []byte {
	start := len(dst)
	dst = le.AppendUint32(append(dst, segmentMagic...), formatVersion)
	dst = le.AppendUint32(dst, h.nonce)
	dst = append(append(dst, h.previous.ID[:]...), h.previous.Chain[:]...)
	return appendChecksum(dst, start)
}

func readSegmentHeader(f File, path string, size int64) (h segmentHeader, err error) {
	if size < segmentHeaderSize {
		return h, damage(path, size, "segment ends inside its header")
	}
	data := make([]byte, segmentHeaderSize)
	if _, err := f.ReadAt(data, 0); err != nil {
		return h, err
	}
	if string(data[:8]) != segmentMagic || !checksumHolds(data) {
		return h, damage(path, 0, "segment header is not valid")
	}
	if version := le.Uint32(data[8:]); version != formatVersion {
		return h, fmt.Errorf("%s has format %d and this build reads format %d: use a newer annal", path, version, formatVersion)
	}
	h.nonce = le.Uint32(data[12:])
	h.previous = Head{ID: ulid.ULID(data[16:32]), Chain: Hash(data[32:64])}
	return h, nil
}

type frameHeader struct {
	length uint32 // of the entries that follow
	count  uint32
	first  uint64 // position of the first entry
	chain  Hash   // after the last entry
}

// put fills the first frameHeaderSize bytes of frame.
func (h frameHeader) put(frame []byte, nonce uint32) {
	dst := le.AppendUint32(frame[:0], nonce)
	dst = le.AppendUint32(le.AppendUint32(dst, h.length), h.count)
	dst = append(le.AppendUint64(dst, h.first), h.chain[:]...)
	appendChecksum(dst, 0)
}

func parseFrameHeader(data []byte, nonce uint32) (h frameHeader, ok bool) {
	if len(data) < frameHeaderSize || le.Uint32(data) != nonce || !checksumHolds(data[:frameHeaderSize]) {
		return h, false
	}
	h = frameHeader{length: le.Uint32(data[4:]), count: le.Uint32(data[8:]), first: le.Uint64(data[12:]), chain: Hash(data[20:52])}
	return h, h.count > 0 && h.length <= maxFrameSize
}

// offsets locates the entries of a segment.
type offsets struct {
	starts []uint32
	end    uint32 // of the last frame
}

// footer is what sealing appends: each entry's offset, the end of the last, and
// a trailer. Entries carry their own checksums, so the table needs none.
func (o offsets) footer() []byte {
	dst := make([]byte, 0, footerSize(uint64(len(o.starts))))
	for _, start := range o.starts {
		dst = le.AppendUint32(dst, start)
	}
	dst = le.AppendUint32(dst, o.end)
	trailer := len(dst)
	dst = le.AppendUint32(append(dst, trailerMagic...), uint32(len(o.starts)))
	return appendChecksum(dst, trailer)
}

func footerSize(count uint64) int64 { return int64(count+1)*offsetSize + trailerSize }

// readTrailer returns the number of records in a sealed segment.
func readTrailer(f File, path string, size int64) (uint64, error) {
	data := make([]byte, trailerSize)
	if _, err := f.ReadAt(data, size-trailerSize); err != nil {
		return 0, err
	}
	count := uint64(le.Uint32(data[4:]))
	if string(data[:4]) != trailerMagic || !checksumHolds(data) || footerSize(count) > size-segmentHeaderSize {
		return 0, damage(path, size-trailerSize, "sealed segment is cut short or its trailer is not valid")
	}
	return count, nil
}
