// Package simfs is an in-memory [wal.FS] that can lose power, fill up and fail.
//
// It promises no more than POSIX does. A file's bytes and size are safe once the
// file is synced, and its name once its folder is. Until then a power cut may
// keep any share of the changes, in units of one sector or one folder entry.
package simfs

import (
	"io"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/annal-project/annal/wal"
)

// Kind names an operation.
type Kind string

// The operations that a hook sees.
const (
	Mkdir    Kind = "mkdir"
	List     Kind = "list"
	Lock     Kind = "lock"
	Open     Kind = "open"
	Create   Kind = "create" // an open with O_CREATE or O_TRUNC
	Rename   Kind = "rename" // its path is the new name
	Remove   Kind = "remove"
	SyncDir  Kind = "syncdir"
	Read     Kind = "read"
	Size     Kind = "size"
	Write    Kind = "write"
	Truncate Kind = "truncate"
	Sync     Kind = "sync"
)

// Op is an operation that is about to happen.
type Op struct {
	Kind Kind
	Path string
}

// Changes reports whether the operation can change what a power cut leaves.
func (op Op) Changes() bool {
	return !slices.Contains([]Kind{List, Lock, Open, Read, Size}, op.Kind)
}

func (op Op) String() string { return string(op.Kind) + " " + op.Path }

// FS is a simulated disk with its page cache. It is safe for concurrent use.
type FS struct {
	mu       sync.Mutex
	hook     func(Op) error
	capacity int64
	folders  map[string]bool
	locks    map[string]bool
	handles  int

	// names is what programs see: syncedNames with links applied.
	names       map[string]*inode
	syncedNames map[string]*inode
	links       []link
}

var _ wal.FS = (*FS)(nil)

// link is an unsynced change to a folder: a creation has no from, a removal no to.
type link struct {
	from, to string
	node     *inode
}

func (l link) apply(names map[string]*inode) {
	if names[l.from] == l.node {
		delete(names, l.from)
	}
	if l.to != "" {
		names[l.to] = l.node
	}
}

// New returns an empty disk of unlimited size.
func New() *FS {
	return &FS{
		capacity: math.MaxInt64, folders: map[string]bool{}, locks: map[string]bool{},
		names: map[string]*inode{}, syncedNames: map[string]*inode{},
	}
}

// SetHook has hook called before each operation, with no lock held, so that it
// may block or call [FS.Crash]. An error from it fails the operation, which then
// has no effect. The exception is Sync, which fails as on Linux: what was written
// stays readable, but no later Sync saves it unless it is written again.
func (f *FS) SetHook(hook func(op Op) error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.hook = hook
}

// SetCapacity limits the total size of the files. A write that would pass it
// stores what fits and fails with ENOSPC.
func (f *FS) SetCapacity(bytes int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.capacity = bytes
}

// Used returns the total size of the files.
func (f *FS) Used() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.used()
}

func (f *FS) used() (total int64) {
	for _, node := range f.names {
		total += int64(len(node.cached))
	}
	return total
}

// Files returns a copy of every file's bytes as a program would read them, by path.
func (f *FS) Files() map[string][]byte {
	f.mu.Lock()
	defer f.mu.Unlock()
	files := make(map[string][]byte, len(f.names))
	for name, node := range f.names {
		files[name] = append([]byte{}, node.cached...)
	}
	return files
}

// OpenFiles returns how many files have been opened and not closed.
func (f *FS) OpenFiles() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.handles
}

func (f *FS) callHook(op Op) error {
	f.mu.Lock()
	hook := f.hook
	f.mu.Unlock()
	if hook == nil {
		return nil
	}
	return hook(op)
}

// do runs one operation: first the hook, then act under the lock.
func (f *FS) do(kind Kind, path string, act func(path string) error) error {
	op := Op{Kind: kind, Path: filepath.Clean(path)}
	err := f.callHook(op)
	if err == nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		err = act(op.Path)
	}
	return op.wrap(err)
}

func (op Op) wrap(err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: string(op.Kind), Path: op.Path, Err: err}
}

func (f *FS) link(l link) {
	l.apply(f.names)
	f.links = append(f.links, l)
}

// MkdirAll implements [wal.FS].
func (f *FS) MkdirAll(dir string) error {
	return f.do(Mkdir, dir, func(dir string) error {
		for ; !f.folders[dir]; dir = filepath.Dir(dir) {
			f.folders[dir] = true
		}
		return nil
	})
}

// List implements [wal.FS]. It lists files only.
func (f *FS) List(dir string) (names []string, err error) {
	err = f.do(List, dir, func(dir string) error {
		if !f.folders[dir] {
			return fs.ErrNotExist
		}
		for _, path := range slices.Sorted(maps.Keys(f.names)) {
			if filepath.Dir(path) == dir {
				names = append(names, filepath.Base(path))
			}
		}
		return nil
	})
	return names, err
}

// OpenFile implements [wal.FS].
func (f *FS) OpenFile(name string, flag int) (opened wal.File, err error) {
	kind := Open
	if flag&(os.O_CREATE|os.O_TRUNC) != 0 {
		kind = Create
	}
	err = f.do(kind, name, func(name string) error {
		node := f.names[name]
		switch {
		case node == nil && (flag&os.O_CREATE == 0 || !f.folders[filepath.Dir(name)]):
			return fs.ErrNotExist
		case node == nil:
			node = &inode{}
			f.link(link{to: name, node: node})
		case flag&os.O_EXCL != 0:
			return fs.ErrExist
		case flag&os.O_TRUNC != 0:
			node.truncate(0)
		}
		f.handles++
		opened = &file{fs: f, path: name, node: node, writable: flag&(os.O_RDWR|os.O_WRONLY) != 0}
		return nil
	})
	return opened, err
}

// Rename implements [wal.FS], within one folder.
func (f *FS) Rename(from, to string) error {
	return f.do(Rename, to, func(to string) error {
		from := filepath.Clean(from)
		if f.names[from] == nil {
			return fs.ErrNotExist
		}
		if filepath.Dir(from) != filepath.Dir(to) {
			return fs.ErrInvalid
		}
		f.link(link{from: from, to: to, node: f.names[from]})
		return nil
	})
}

// Remove implements [wal.FS].
func (f *FS) Remove(name string) error {
	return f.do(Remove, name, func(name string) error {
		if f.names[name] == nil {
			return fs.ErrNotExist
		}
		f.link(link{from: name, node: f.names[name]})
		return nil
	})
}

// SyncDir implements [wal.FS].
func (f *FS) SyncDir(dir string) error {
	return f.do(SyncDir, dir, func(dir string) error {
		if !f.folders[dir] {
			return fs.ErrNotExist
		}
		f.links = slices.DeleteFunc(f.links, func(l link) bool {
			here := filepath.Dir(max(l.from, l.to)) == dir
			if here {
				l.apply(f.syncedNames)
			}
			return here
		})
		return nil
	})
}

// Lock implements [wal.FS]. It creates no file.
func (f *FS) Lock(name string) (lock io.Closer, err error) {
	err = f.do(Lock, name, func(name string) error {
		if f.locks[name] {
			return wal.ErrLocked
		}
		f.locks[name] = true
		lock = unlocker(sync.OnceFunc(func() {
			f.mu.Lock()
			defer f.mu.Unlock()
			delete(f.locks, name)
		}))
		return nil
	})
	return lock, err
}

type unlocker func()

func (unlock unlocker) Close() error {
	unlock()
	return nil
}
