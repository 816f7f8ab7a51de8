package wal

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"sync"

	"github.com/oklog/ulid/v2"
)

// Hash is a SHA-256 value.
type Hash = [sha256.Size]byte

// Kind says what a record means. The log only stores it.
type Kind uint8

// Door says where a record entered. The log only stores it.
type Door uint8

// Form says how much of a record is left. The chain verifies in every form.
type Form uint8

// The forms, in the only order a record can pass through them. Frozen.
const (
	Whole   Form = iota // header, salt and body
	Erased              // header and the body's digest
	Expired             // the record's hash alone
)

// Record is one entry of the log. Its body can be erased and the other fields
// cannot, so content belongs in Body and whatever state is built from does not.
//
// The strings and slices of a record that was read share a buffer with its
// neighbours: clone what is kept for long.
type Record struct {
	ID       ulid.ULID
	Position uint64
	Form     Form
	Kind     Kind
	Door     Door

	Channel   string
	Seq       uint64 // 0 for a record that concerns Channel but is not part of it
	Principal string
	Source    string // the producer or connection
	SourceSeq uint64 // the producer's own number for it, or 0
	Previous  uint64 // how far back the producer's previous record is, or 0
	Key       string // digest of the idempotency key
	Args      []byte // fields particular to Kind

	Body []byte
	Salt [saltSize]byte
	// digest is the salted digest of Body; in an Expired record, its hash.
	digest Hash
}

const (
	saltSize     = 16
	checksumSize = 4
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	errEntryLength   = errors.New("record runs past the end of its frame")
	errEntryChecksum = errors.New("record checksum does not match")
	errEntryFields   = errors.New("record is malformed")
)

// SetBody sets the body and hashes it, which writers can do in parallel before
// they queue. The salt must be secret and random: it is what keeps the content
// of an erased body from being guessed from its digest.
func (r *Record) SetBody(salt [saltSize]byte, body []byte) {
	r.Salt, r.Body = salt, body
	r.digest = bodyDigest(&r.Salt, body)
}

// Size is the length of the record's body and variable fields.
func (r *Record) Size() int {
	return len(r.Body) + len(r.Channel) + len(r.Principal) + len(r.Source) + len(r.Key) + len(r.Args)
}

var digestBuffers = sync.Pool{New: func() any { return new([1024]byte) }}

func bodyDigest(salt *[saltSize]byte, body []byte) (digest Hash) {
	buffer := digestBuffers.Get().(*[1024]byte)
	defer digestBuffers.Put(buffer)
	if saltSize+len(body) <= len(buffer) {
		return sha256.Sum256(append(append(buffer[:0], salt[:]...), body...))
	}
	h := sha256.New()
	h.Write(salt[:])
	h.Write(body)
	h.Sum(digest[:0])
	return digest
}

// hasher computes record hashes, reusing one buffer.
type hasher struct{ header []byte }

// hash returns SHA-256(header, body digest) and leaves the header in h.header.
func (h *hasher) hash(r *Record) Hash {
	if r.Form == Expired {
		h.header = h.header[:0]
		return r.digest
	}
	input := append(r.appendHeader(h.header[:0]), r.digest[:]...)
	h.header = input[:len(input)-sha256.Size]
	return sha256.Sum256(input)
}

// rehash is hash for a record that was read: it does not trust a cached digest.
func (h *hasher) rehash(r *Record) Hash {
	if r.Form == Whole {
		r.digest = bodyDigest(&r.Salt, r.Body)
	}
	return h.hash(r)
}

func extendChain(chain, record Hash) Hash {
	var input [2 * sha256.Size]byte
	copy(input[:], chain[:])
	copy(input[sha256.Size:], record[:])
	return sha256.Sum256(input[:])
}

func (r *Record) appendHeader(dst []byte) []byte {
	dst = append(dst, r.ID[:]...)
	dst = append(dst, byte(r.Kind), byte(r.Door))
	dst = AppendField(dst, r.Channel)
	dst = binary.AppendUvarint(dst, r.Seq)
	dst = AppendField(dst, r.Principal)
	dst = AppendField(dst, r.Source)
	dst = binary.AppendUvarint(dst, r.SourceSeq)
	dst = binary.AppendUvarint(dst, r.Previous)
	dst = AppendField(dst, r.Key)
	return AppendField(dst, r.Args)
}

// appendEntry appends r as stored: checksum, length, form, header, and then the
// salt and body or the digest.
func (r *Record) appendEntry(dst, header []byte) []byte {
	first, second := r.digest[:], []byte(nil)
	if r.Form == Whole {
		first, second = r.Salt[:], r.Body
	}
	start := len(dst)
	dst = append(dst, 0, 0, 0, 0)
	dst = binary.AppendUvarint(dst, uint64(1+len(header)+len(first)+len(second)))
	dst = append(dst, byte(r.Form))
	dst = append(append(append(dst, header...), first...), second...)
	binary.LittleEndian.PutUint32(dst[start:], entryChecksum(r.Position, dst[start+checksumSize:]))
	return dst
}

// entryChecksum starts from the position, so a sound entry in the wrong place fails.
func entryChecksum(position uint64, data []byte) uint32 {
	return crc32.Update(uint32(position), castagnoli, data)
}

// checkEntry checks the entry at the start of data, and returns what follows
// its length field and its whole size.
func checkEntry(data []byte, position uint64) (fields []byte, size int, err error) {
	if len(data) <= checksumSize {
		return nil, 0, errEntryLength
	}
	length, n := binary.Uvarint(data[checksumSize:])
	start := checksumSize + n
	if n <= 0 || length == 0 || length > uint64(len(data)-start) {
		return nil, 0, errEntryLength
	}
	size = start + int(length)
	if binary.LittleEndian.Uint32(data) != entryChecksum(position, data[checksumSize:size]) {
		return nil, 0, errEntryChecksum
	}
	return data[start:size:size], size, nil
}

// decodeEntry fills r from the entry at the start of data and returns its size.
// r points into data, which must not change while r is in use.
func (r *Record) decodeEntry(data []byte, position uint64) (int, error) {
	fields, size, err := checkEntry(data, position)
	if err != nil {
		return 0, err
	}
	*r = Record{Position: position, Form: Form(fields[0])}
	f := Fields{rest: fields[1:]}
	if r.Form != Expired {
		r.ID = f.ID()
		r.Kind, r.Door = Kind(f.Byte()), Door(f.Byte())
		r.Channel, r.Seq = f.String(), f.Uint()
		r.Principal, r.Source = f.String(), f.String()
		r.SourceSeq, r.Previous = f.Uint(), f.Uint()
		r.Key, r.Args = f.String(), f.Bytes()
		if Position(r.ID) != position {
			return 0, errEntryFields
		}
	}
	if r.Form == Whole {
		copy(r.Salt[:], f.take(saltSize))
		r.Body = f.Rest()
	} else {
		copy(r.digest[:], f.take(sha256.Size))
	}
	if f.failed || len(f.rest) > 0 || r.Form > Expired {
		return 0, errEntryFields
	}
	return size, nil
}
