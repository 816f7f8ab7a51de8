package wal

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const stagedSuffix = ".staged" + tempSuffix

// Staging replaces a closed log with another, safely across a crash.
//
// The new log is written through [Staging.FS], under names that [Open] takes for litter.
// Commit then puts its mark in place. That mark claims the new log's last segment, which
// must be newer than any old one and which Install moves last. So from Commit to the end
// of Install the folder does not open, and Install can be run again.
type Staging struct {
	fs   FS
	dir  string
	lock io.Closer
}

// Stage locks a log's folder, or fails with [ErrLocked].
func Stage(fsys FS, dir string) (*Staging, error) {
	if _, err := fsys.List(dir); err != nil {
		return nil, err
	}
	lock, err := fsys.Lock(filepath.Join(dir, lockName))
	if err != nil {
		return nil, err
	}
	return &Staging{fs: fsys, dir: dir, lock: lock}, nil
}

// Close releases the folder.
func (s *Staging) Close() error { return s.lock.Close() }

// FS shows the folder with the new log in place of the old.
func (s *Staging) FS() FS { return stagedFS{s.fs} }

// Committed reports whether a replacement was committed and is not yet installed.
func (s *Staging) Committed() (bool, error) {
	m, err := readMark(s.fs, s.dir)
	if err != nil || m.last == 0 {
		return false, err
	}
	staged, err := s.FS().List(s.dir)
	// The note is staged after the mark and discarded before it, so only Commit leaves it alone.
	return slices.Contains(staged, noteName) && !slices.Contains(staged, markName) && slices.Contains(staged, segmentName(m.segment)), err
}

// Discard removes what is staged. It must not come between Commit and the end of Install.
func (s *Staging) Discard() error {
	err := s.FS().Remove(filepath.Join(s.dir, noteName))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := s.fs.SyncDir(s.dir); err != nil {
		return err
	}
	names, err := s.FS().List(s.dir)
	for i := 0; i < len(names) && err == nil; i++ {
		err = s.FS().Remove(filepath.Join(s.dir, names[i]))
	}
	return err
}

// Commit decides on the new log, which a [Builder] must have finished before SaveNote.
func (s *Staging) Commit() error {
	old, err := listSegments(s.fs, s.dir)
	if err != nil {
		return err
	}
	// An old segment that nothing replaces gets an empty file, which stands for its removal.
	for _, segment := range old {
		f, err := s.FS().OpenFile(segment.path, os.O_RDWR|os.O_CREATE)
		if err == nil {
			err = f.Close()
		}
		if err != nil {
			return err
		}
	}
	if err := s.fs.SyncDir(s.dir); err != nil {
		return err
	}
	return s.move(filepath.Join(s.dir, markName))
}

func (s *Staging) move(path string) error {
	if err := s.fs.Rename(path+stagedSuffix, path); err != nil {
		return err
	}
	return s.fs.SyncDir(s.dir)
}

// Install puts the committed log in place.
func (s *Staging) Install() error {
	m, err := readMark(s.fs, s.dir)
	if err != nil {
		return err
	}
	staged, err := listSegments(s.FS(), s.dir)
	for i := 0; i < len(staged) && err == nil; i++ {
		if staged[i].id != m.segment {
			err = s.fs.Rename(staged[i].path+stagedSuffix, staged[i].path)
		}
	}
	if err != nil {
		return err
	}
	placed, err := listSegments(s.fs, s.dir)
	for i := 0; i < len(placed) && err == nil; i++ {
		if err = placed[i].readEnds(s.fs, false); placed[i].size.Load() == 0 {
			err = s.fs.Remove(placed[i].path)
		}
	}
	if err == nil {
		err = s.fs.SyncDir(s.dir)
	}
	if err != nil {
		return err
	}
	return s.move(filepath.Join(s.dir, segmentName(m.segment)))
}

// SaveNote keeps a few bytes with the staged log, for whoever has to finish installing it.
func (s *Staging) SaveNote(note []byte) error {
	return writeFile(s.FS(), filepath.Join(s.dir, noteName), bytes.NewReader(note))
}

// Note returns what SaveNote kept.
func (s *Staging) Note() ([]byte, error) { return readFile(s.FS(), filepath.Join(s.dir, noteName)) }

const noteName = "note"

type stagedFS struct{ FS }

func (s stagedFS) List(dir string) (staged []string, err error) {
	names, err := s.FS.List(dir)
	for _, name := range names {
		if name, found := strings.CutSuffix(name, stagedSuffix); found {
			staged = append(staged, name)
		}
	}
	return staged, err
}

func (s stagedFS) OpenFile(name string, flag int) (File, error) {
	return s.FS.OpenFile(name+stagedSuffix, flag)
}
func (s stagedFS) Rename(from, to string) error {
	return s.FS.Rename(from+stagedSuffix, to+stagedSuffix)
}
func (s stagedFS) Remove(name string) error { return s.FS.Remove(name + stagedSuffix) }
