package wal

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func TestChangesWaitForAnotherHandle(t *testing.T) {
	for name, change := range map[string]func(held, other string) error{
		"remove":  func(held, _ string) error { return os.Remove(held) },
		"rename":  func(held, other string) error { return os.Rename(held, other) },
		"replace": func(held, other string) error { return os.Rename(other, held) },
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			held, other := filepath.Join(dir, "held"), filepath.Join(dir, "other")
			f, err := os.Create(held)
			if err = errors.Join(err, os.WriteFile(other, nil, 0o600)); err != nil {
				t.Fatal(err)
			}
			tries := 0
			err = whenFree(func() error {
				if tries++; tries == 2 {
					f.Close()
				}
				return change(held, other)
			})
			if err != nil || tries < 2 {
				t.Errorf("got %v after %d tries; want a refusal and then success", err, tries)
			}
		})
	}
}

func TestSyncDirOpensTheFolder(t *testing.T) {
	dir := t.TempDir()
	if err := syncDir(dir); err != nil {
		t.Error(err)
	}
	if err := syncDir(filepath.Join(dir, "absent")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a folder that is not there: got %v", err)
	}
}
