package wal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"
)

// These targets add the checksums themselves, or no input would get past them.

// memoryFile is a file that can only be read.
type memoryFile struct {
	File
	data []byte
}

func (f memoryFile) ReadAt(dst []byte, at int64) (int, error) {
	return bytes.NewReader(f.data).ReadAt(dst, at)
}

func seedBatch() (*Batch, Record) {
	r := Record{ID: NextID(ulid.ULID{}, time.Unix(1, 0), 7), Kind: 1, Channel: "c", Seq: 300, Principal: "p", Args: []byte{1}}
	r.SetBody([saltSize]byte{1}, []byte("body"))
	var b Batch
	b.Reset(Head{})
	b.Add(&r)
	return &b, r
}

func encode(r *Record) []byte {
	var h hasher
	h.rehash(r)
	return r.appendEntry(nil, h.header)
}

func FuzzEntry(f *testing.F) {
	_, r := seedBatch()
	for r.Form = Whole; r.Form <= Expired; r.Form++ {
		f.Add(encode(&r)[checksumSize+1:])
	}
	f.Fuzz(func(t *testing.T, fields []byte) {
		var r, again Record
		_, _ = r.decodeEntry(fields, 1) // must not panic
		rest := AppendField(nil, fields)
		entry := append(le.AppendUint32(nil, entryChecksum(1, rest)), rest...)
		size, err := r.decodeEntry(entry, 1)
		if err != nil {
			return
		}
		if size != len(entry) || r.Form > Expired {
			t.Fatalf("an entry of %d bytes gave form %d and size %d", len(entry), r.Form, size)
		}
		encoded := encode(&r)
		if _, err := again.decodeEntry(encoded, 1); err != nil || !bytes.Equal(encode(&again), encoded) {
			t.Fatalf("%+v came back as %+v, %v", r, again, err)
		}
		if _, err := again.decodeEntry(encoded, 2); err == nil {
			t.Fatal("the entry is also valid at another position")
		}
	})
}

func FuzzFrame(f *testing.F) {
	const nonce = 5
	b, _ := seedBatch()
	f.Add(uint32(b.Size()-frameHeaderSize), uint32(1), uint64(1), b.frame[frameHeaderSize:])
	f.Add(uint32(0), uint32(1<<32-1), uint64(1), []byte{})
	f.Fuzz(func(t *testing.T, length, count uint32, first uint64, entries []byte) {
		data := append(make([]byte, segmentHeaderSize+frameHeaderSize), entries...)
		frameHeader{length: length, count: count, first: first}.put(data[segmentHeaderSize:], nonce)
		scanner := newFrameScanner(memoryFile{data: data}, "f", segmentHeader{nonce: nonce}, int64(len(data)))
		visited := uint32(0)
		err := scanner.next()
		if err == nil {
			err = scanner.each(func(*Record, int64) error { visited++; return nil })
		}
		var fault *DamageError
		if errors.As(err, &fault) && fault.Offset <= int64(len(data)) {
			return
		}
		if err != nil || first != 1 || visited != count || scanner.offsets.end != segmentHeaderSize+frameHeaderSize+length {
			t.Fatalf("got %v after %d of %d records, ending at %d", err, visited, count, scanner.offsets.end)
		}
	})
}

func FuzzSegmentHeader(f *testing.F) {
	f.Add(segmentHeader{nonce: 3}.append(nil)[:segmentHeaderSize-checksumSize])
	f.Fuzz(func(t *testing.T, data []byte) {
		data = appendChecksum(bytes.Clone(data), 0)
		h, err := readSegmentHeader(memoryFile{data: data}, "f", int64(len(data)))
		if err == nil && !bytes.HasPrefix(data, h.append(nil)) {
			t.Fatalf("%x was read as %+v", data, h)
		}
	})
}

func FuzzTrailer(f *testing.F) {
	f.Add([]byte(trailerMagic+"\x01\x00\x00\x00"), uint8(8))
	f.Fuzz(func(t *testing.T, trailer []byte, room uint8) {
		start := segmentHeaderSize + int(room)
		data := appendChecksum(append(make([]byte, start), trailer...), start)
		count, err := readTrailer(memoryFile{data: data}, "f", int64(len(data)))
		if err == nil && segmentHeaderSize+footerSize(count) > int64(len(data)) {
			t.Fatalf("a file of %d bytes cannot hold a table of %d", len(data), count)
		}
	})
}

func FuzzFields(f *testing.F) {
	f.Add([]byte("\x03abc\xac\x02rest"))
	f.Add([]byte("\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"))
	f.Fuzz(func(t *testing.T, data []byte) {
		fields := ReadFields(data)
		text, number, rest := fields.String(), fields.Uint(), fields.Rest()
		if !fields.OK() {
			if number != 0 || len(rest) > 0 || fields.Byte() != 0 || !fields.ID().IsZero() {
				t.Fatalf("reads past a fault gave %d and %q", number, rest)
			}
			return
		}
		again := ReadFields(append(binary.AppendUvarint(AppendField(nil, text), number), rest...))
		if again.String() != text || again.Uint() != number || !bytes.Equal(again.Rest(), rest) || again.More() {
			t.Fatalf("%q, %d and %q did not come back", text, number, rest)
		}
	})
}
