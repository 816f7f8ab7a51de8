package wal

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/oklog/ulid/v2"
)

const (
	markName = ".synced"
	lockName = ".lock"
	markSize = 8 + 8 + 16 + checksumSize
)

// mark is a claim, kept outside the segments, that the log holds at least the
// positions first to last. It is what exposes a cut or a flipped bit in the very
// last frame, and a missing file at either end.
//
// It is written after each fsync, but an append does not wait to sync it. It
// outlives a killed process; after a power cut it may be stale, torn or absent,
// and then merely claims less.
type mark struct {
	first, last uint64
	segment     ulid.ULID // holds last
}

func (m mark) append(dst []byte) []byte {
	start := len(dst)
	dst = le.AppendUint64(le.AppendUint64(dst, m.first), m.last)
	return appendChecksum(append(dst, m.segment[:]...), start)
}

func readMark(fsys FS, dir string) (mark, error) {
	f, err := fsys.OpenFile(filepath.Join(dir, markName), os.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) {
		return mark{}, nil
	}
	if err != nil {
		return mark{}, err
	}
	defer f.Close()
	data := make([]byte, markSize)
	if _, err := f.ReadAt(data, 0); err != nil && !errors.Is(err, io.EOF) {
		return mark{}, err
	}
	if !checksumHolds(data) {
		return mark{}, nil
	}
	return mark{first: le.Uint64(data), last: le.Uint64(data[8:]), segment: ulid.ULID(data[16:32])}, nil
}
