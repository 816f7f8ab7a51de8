package simfs

import (
	"bytes"
	"io"
	"io/fs"
	"syscall"
)

const sectorSize = 512

type inode struct {
	cached []byte // what programs read
	synced []byte // what is surely on the disk
	dirty  []change
}

// change is an unsynced write, widened to whole sectors as the kernel would send
// it, or with no data a truncation. It is never modified.
type change struct {
	at   int
	data []byte
	size int // of the file afterwards
}

func resize(data []byte, size int) []byte {
	if size <= len(data) {
		return data[:size]
	}
	return append(data, make([]byte, size-len(data))...)
}

func overwrite(dst []byte, at int, src []byte) []byte {
	dst = resize(dst, max(len(dst), at+len(src)))
	copy(dst[at:], src)
	return dst
}

func (n *inode) write(data []byte, at int) {
	n.cached = overwrite(n.cached, at, data)
	from := at / sectorSize * sectorSize
	to := min((at+len(data)+sectorSize-1)/sectorSize*sectorSize, len(n.cached))
	n.dirty = append(n.dirty, change{at: from, data: bytes.Clone(n.cached[from:to]), size: len(n.cached)})
}

func (n *inode) truncate(size int) {
	n.cached = resize(n.cached, size)
	n.dirty = append(n.dirty, change{size: size})
}

func (n *inode) sync() {
	for _, c := range n.dirty {
		n.synced = overwrite(resize(n.synced, c.size), c.at, c.data)
	}
	n.dirty = nil
}

// failSync forgets the dirty sectors. Changes of size stay pending: they are
// the journal's, not the page cache's.
func (n *inode) failSync() {
	for i, c := range n.dirty {
		n.dirty[i] = change{size: c.size}
	}
}

type file struct {
	fs       *FS
	path     string
	node     *inode
	writable bool
	closed   bool
}

func (f *file) do(kind Kind, act func() error) error {
	return f.fs.do(kind, f.path, func(string) error {
		if f.closed {
			return fs.ErrClosed
		}
		if !f.writable && (kind == Write || kind == Truncate) {
			return fs.ErrPermission
		}
		return act()
	})
}

func (f *file) ReadAt(dst []byte, at int64) (n int, err error) {
	err = f.do(Read, func() error {
		if at < 0 {
			return fs.ErrInvalid
		}
		n = copy(dst, f.node.cached[min(int(at), len(f.node.cached)):])
		return nil
	})
	if err == nil && n < len(dst) {
		err = io.EOF
	}
	return n, err
}

// largest is the size that the file can reach before the disk is full.
func (f *file) largest() int64 {
	size := int64(len(f.node.cached))
	return max(size, f.fs.capacity-(f.fs.used()-size))
}

func (f *file) WriteAt(data []byte, at int64) (n int, err error) {
	err = f.do(Write, func() error {
		if at < 0 {
			return fs.ErrInvalid
		}
		if n = int(min(int64(len(data)), max(f.largest()-at, 0))); n > 0 {
			f.node.write(data[:n], int(at))
		}
		if n < len(data) {
			return syscall.ENOSPC
		}
		return nil
	})
	return n, err
}

func (f *file) Truncate(size int64) error {
	return f.do(Truncate, func() error {
		if size < 0 {
			return fs.ErrInvalid
		}
		if size > f.largest() {
			return syscall.ENOSPC
		}
		f.node.truncate(int(size))
		return nil
	})
}

func (f *file) Size() (size int64, err error) {
	err = f.do(Size, func() error {
		size = int64(len(f.node.cached))
		return nil
	})
	return size, err
}

func (f *file) Sync() error {
	op := Op{Kind: Sync, Path: f.path}
	err := f.fs.callHook(op)
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	switch {
	case f.closed:
		err = fs.ErrClosed
	case err != nil:
		f.node.failSync()
	default:
		f.node.sync()
	}
	return op.wrap(err)
}

func (f *file) Close() error {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	if f.closed {
		return &fs.PathError{Op: "close", Path: f.path, Err: fs.ErrClosed}
	}
	f.closed = true
	f.fs.handles--
	return nil
}
