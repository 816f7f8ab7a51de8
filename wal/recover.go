package wal

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
)

const tornSuffix = ".torn"

func (l *Log) recover() error {
	fsys := l.opts.FS
	sv, err := surveyLog(fsys, l.dir)
	if err != nil {
		return err
	}
	var head Head
	for len(sv.segments) > 0 {
		newest := sv.segments[len(sv.segments)-1]
		if head, err = l.recoverNewest(newest, sv.mark); err != nil {
			return err
		}
		// An empty segment is named after a record that never came. It stays
		// only if it is all that says where the log goes on.
		if newest.count.Load() > 0 || len(sv.segments) == 1 && newest.first() > 1 {
			break
		}
		if err := l.activeFile.Close(); err != nil {
			return err
		}
		l.active, l.activeFile = nil, nil
		sv.segments = sv.segments[:len(sv.segments)-1]
		if err := l.removeFiles(append(sv.empty, newest.path)); err != nil {
			return err
		}
		sv.empty = nil
		// A segment is begun only once the one before it is synced.
		sv.mark.last = max(sv.mark.last, newest.first()-1)
	}
	unfinished, err := l.filesEnding(tempSuffix)
	if err != nil {
		return err
	}
	l.mark = mark{first: 1, last: head.Position()}
	if n := len(sv.segments); n > 0 {
		l.mark.first, l.mark.segment = sv.segments[0].first(), sv.segments[n-1].id
	}
	if l.markFile, err = fsys.OpenFile(filepath.Join(l.dir, markName), os.O_RDWR|os.O_CREATE); err != nil {
		return err
	}
	// This also syncs the folder: a killed process may have left a rename unsynced.
	if err := l.removeFiles(append(sv.empty, unfinished...)); err != nil {
		return err
	}
	l.segments.Store(&sv.segments)
	l.head.Store(&head)
	return l.writeMark()
}

// recoverNewest makes s durable up to its last whole frame and, unless it is
// sealed, the active segment.
func (l *Log) recoverNewest(s *segment, m mark) (Head, error) {
	file, err := l.opts.FS.OpenFile(s.path, os.O_RDWR)
	if err != nil {
		return Head{}, err
	}
	l.active, l.activeFile = s, file
	scanner := newFrameScanner(file, s.path, s.segmentHeader, s.size.Load())
	head, lastFrameAt, frameAt := s.previous, uint32(segmentHeaderSize), uint32(segmentHeaderSize)
	t, err := scanner.scanNewest(file, m, func() error {
		lastFrameAt, frameAt = frameAt, scanner.offsets.end
		starts := scanner.offsets.starts
		lastEntry := starts[len(starts)-1] - (lastFrameAt + frameHeaderSize)
		var r Record
		if _, err := r.decodeEntry(scanner.entries[lastEntry:], scanner.position-1); err != nil {
			return damage(s.path, int64(starts[len(starts)-1]), "%v", err)
		}
		head = Head{ID: r.ID, Chain: scanner.header.chain}
		return nil
	})
	if err != nil {
		return Head{}, err
	}
	if head.Position() != scanner.position-1 {
		return Head{}, damage(s.path, int64(lastFrameAt), "the segment's last record has no ID")
	}
	found := scanner.offsets
	end := int64(found.end)
	if t.torn() {
		if err := l.keepTorn(s, t.data, end); err != nil {
			return Head{}, err
		}
	}
	// What reads as whole may be only in the page cache, and after a failed
	// fsync its pages count as clean. Writing it again makes the next one real.
	last := make([]byte, end-int64(lastFrameAt))
	if len(last) > 0 && m.last < head.Position() {
		if _, err := file.ReadAt(last, int64(lastFrameAt)); err != nil {
			return Head{}, err
		}
		if _, err := file.WriteAt(last, int64(lastFrameAt)); err != nil {
			return Head{}, err
		}
	}
	s.live.Store(&found)
	s.count.Store(uint64(len(found.starts)))
	s.size.Store(end)
	l.allocated = end
	if t.sealed && len(found.starts) > 0 {
		return head, l.seal()
	}
	if err := file.Truncate(end); err != nil {
		return Head{}, err
	}
	return head, file.Sync()
}

func (l *Log) keepTorn(s *segment, data []byte, at int64) error {
	kept := fmt.Sprintf("%s.%d-%08x%s", s.path, at, crc32.Checksum(data, castagnoli), tornSuffix)
	if err := writeFile(l.opts.FS, kept, bytes.NewReader(data)); err != nil {
		return fmt.Errorf("keep a copy of the torn tail: %w", err)
	}
	l.opts.Logger.Warn("cut a torn tail off the log: a write that was never acknowledged",
		"file", s.path, "offset", at, "bytes", len(data), "copy", kept)
	return nil
}

func (l *Log) filesEnding(suffix string) ([]string, error) {
	names, err := l.opts.FS.List(l.dir)
	var paths []string
	for _, name := range names {
		if strings.HasSuffix(name, suffix) {
			paths = append(paths, filepath.Join(l.dir, name))
		}
	}
	return paths, err
}

func (l *Log) removeFiles(paths []string) error {
	for _, path := range paths {
		if err := l.opts.FS.Remove(path); err != nil {
			return err
		}
	}
	return l.opts.FS.SyncDir(l.dir)
}
