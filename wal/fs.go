package wal

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// FS is the disk as the log uses it. Tests replace it to lose power or space.
type FS interface {
	// MkdirAll creates a folder and its parents, durably.
	MkdirAll(dir string) error
	// List returns the names in a folder, sorted.
	List(dir string) ([]string, error)
	// OpenFile takes the flags of [os.OpenFile].
	OpenFile(name string, flag int) (File, error)
	Rename(from, to string) error
	Remove(name string) error
	// SyncDir makes the folder's creations, renames and removals durable.
	SyncDir(dir string) error
	// Lock takes an exclusive lock, or fails at once with [ErrLocked].
	Lock(name string) (io.Closer, error)
}

// File is an open file of an [FS].
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	// Sync makes the file's content and size durable.
	Sync() error
}

// Disk is the operating system's file system.
var Disk FS = disk{}

type disk struct{}

func (d disk) MkdirAll(dir string) error {
	info, err := os.Stat(dir)
	parent := filepath.Dir(filepath.Clean(dir))
	if err == nil && info.IsDir() {
		// Its maker may have been killed before this step. The parent of a
		// folder that someone else made need not be readable.
		_ = d.SyncDir(parent)
		return nil
	}
	if errors.Is(err, fs.ErrNotExist) && parent != dir {
		if err := d.MkdirAll(parent); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return d.SyncDir(parent)
}

func (disk) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return names, err
}

func (disk) OpenFile(name string, flag int) (File, error) {
	f, err := os.OpenFile(name, flag, 0o600)
	if err != nil {
		return nil, err
	}
	return diskFile{f}, nil
}

func (disk) Rename(from, to string) error {
	return whenFree(func() error { return os.Rename(from, to) })
}

func (disk) Remove(name string) error { return whenFree(func() error { return os.Remove(name) }) }
func (disk) SyncDir(dir string) error { return syncDir(dir) }

func (disk) Lock(name string) (io.Closer, error) {
	lock := flock.New(name)
	held, err := lock.TryLock()
	if err != nil {
		return nil, err
	}
	if !held {
		return nil, ErrLocked
	}
	return lock, nil
}

type diskFile struct{ *os.File }

func (f diskFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (f diskFile) Sync() error { return syncData(f.File) }

const tempSuffix = ".tmp"

// writeTemp fills and syncs a file beside path, and returns its name.
func writeTemp(fsys FS, path string, fill func(io.Writer) error) (string, error) {
	temp := path + tempSuffix
	f, err := fsys.OpenFile(temp, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return "", err
	}
	if err = fill(io.NewOffsetWriter(f, 0)); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err != nil {
		_ = fsys.Remove(temp) // Open removes it otherwise
		return "", err
	}
	return temp, nil
}

// writeFile creates a file that a crash leaves whole or absent.
func writeFile(fsys FS, path string, content io.Reader) error {
	temp, err := writeTemp(fsys, path, func(w io.Writer) error {
		_, err := io.Copy(w, content)
		return err
	})
	if err != nil {
		return err
	}
	if err := fsys.Rename(temp, path); err != nil {
		return err
	}
	return fsys.SyncDir(filepath.Dir(path))
}
