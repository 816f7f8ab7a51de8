package wal

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
	"time"
)

const (
	errInvalidFunction  = syscall.Errno(1)
	errSharingViolation = syscall.Errno(32)

	maxBusyWait = 5 * time.Second
)

// syncDir calls FlushFileBuffers on the folder, which takes a handle that may write.
func syncDir(dir string) error {
	f, err := os.OpenFile(dir, os.O_RDWR|syscall.FILE_FLAG_BACKUP_SEMANTICS, 0)
	if errors.Is(err, fs.ErrPermission) {
		// A parent such as C:\ lets users add folders and nothing else. Flushing
		// the folder that was added covers its ancestors too ([MS-FSA]).
		return nil
	}
	if err != nil {
		return err
	}
	if err = f.Sync(); errors.Is(err, errInvalidFunction) || errors.Is(err, errors.ErrUnsupported) || errors.Is(err, fs.ErrPermission) {
		err = nil // this file system cannot flush a folder
	}
	return errors.Join(err, f.Close())
}

// whenFree retries a rename or removal, which Windows refuses while the file is open.
// The log closes its own handles first, but "annal verify" or a virus scanner may hold
// one for a moment, and a failed removal would stop all writes.
func whenFree(change func() error) error {
	deadline := time.Now().Add(maxBusyWait)
	for {
		err := change()
		busy := errors.Is(err, errSharingViolation) || errors.Is(err, syscall.ERROR_ACCESS_DENIED)
		if !busy || time.Now().After(deadline) {
			return err
		}
		time.Sleep(10 * time.Millisecond)
	}
}
