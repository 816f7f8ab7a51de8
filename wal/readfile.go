package wal

import (
	"errors"
	"io"
	"math"
	"os"
	"syscall"
)

const sectorSize = 4 << 10

// readFile returns a file's bytes, with zeros for any sector that the disk cannot read.
func readFile(fsys FS, path string) ([]byte, error) {
	f, err := fsys.OpenFile(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	data := make([]byte, min(size, math.MaxInt32))
	if _, err := f.ReadAt(data, 0); !isUnreadable(err) {
		return data, ignoreEOF(err)
	}
	for at := 0; at < len(data); at += sectorSize {
		sector := data[at:min(at+sectorSize, len(data))]
		if _, err := f.ReadAt(sector, int64(at)); isUnreadable(err) {
			clear(sector)
		} else if ignoreEOF(err) != nil {
			return nil, err
		}
	}
	return data, nil
}

func isUnreadable(err error) bool { return errors.Is(err, syscall.EIO) }

func ignoreEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
