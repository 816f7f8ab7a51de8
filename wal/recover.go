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

// recover changes no file until it has found the log undamaged: a repair could
// remove the evidence, and the next start would take the damage for a torn tail.
func (l *Log) recover() error {
	sv, err := surveyLog(l.opts.FS, l.dir)
	if err != nil {
		return err
	}
	var head Head
	if n := len(sv.segments); n > 0 {
		newest := sv.segments[n-1]
		if head, err = l.recoverNewest(newest, sv.mark); err != nil {
			return err
		}
		if newest.count.Load() == 0 { // it is named after a record that never came
			file := l.activeFile
			l.active, l.activeFile = nil, nil
			if err := file.Close(); err != nil {
				return err
			}
			sv.segments, sv.empty = sv.segments[:n-1], append(sv.empty, newest.path)
		}
	}
	l.segments.Store(&sv.segments)
	l.head.Store(&head)

	l.mark = mark{first: l.First(), last: head.Position()}
	if n := len(sv.segments); n > 0 {
		l.mark.segment = sv.segments[n-1].id
	}
	if l.markFile, err = l.opts.FS.OpenFile(filepath.Join(l.dir, markName), os.O_RDWR|os.O_CREATE); err != nil {
		return err
	}
	if err := l.syncMark(); err != nil {
		return err
	}
	unfinished, err := l.filesEnding(tempSuffix)
	if err != nil {
		return err
	}
	// This also syncs the folder: a killed process may have left a rename unsynced.
	return l.removeFiles(append(sv.empty, unfinished...))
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
	t, err := scanner.scanNewest(m, func() error {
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
		if err := l.keepTorn(s, t.data[:t.used], end); err != nil {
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
