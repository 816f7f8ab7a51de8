//go:build !windows

package wal

import (
	"errors"
	"os"
)

func syncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// whenFree need not wait here, where an open file can be renamed, replaced or removed.
func whenFree(change func() error) error { return change() }
