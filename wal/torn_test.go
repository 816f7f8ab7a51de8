package wal_test

import (
	"bytes"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/wal"
)

func TestTornTailIsCutCopiedAndLogged(t *testing.T) {
	for name, tear := range map[string]func(frame []byte) []byte{
		"part of the frame header": func(frame []byte) []byte { return frame[:3] },
		"all but a byte":           func(frame []byte) []byte { return frame[:len(frame)-1] },
		"one whole record of two":  func(frame []byte) []byte { return frame[:bytes.Index(frame, []byte(marker(13)))+600] },
		"all but the beginning":    func(frame []byte) []byte { return append(make([]byte, 100), frame[100:]...) },
		"a hole, then zeros": func(frame []byte) []byte {
			return slices.Concat(frame[:100], make([]byte, 512), frame[612:], make([]byte, 4096))
		},
		"a payload that holds another log's frame": func(frame []byte) []byte {
			return slices.Concat(frame[:150], checksummed(u32(2), u32(0), u32(1), u64(15), sum()), []byte("more"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSample(t)
			_, next := batchAfter(wal.Head{ID: s.records[11].ID}, epoch, 600, 600)
			whole := s.read(s.paths[2])
			unfinished, _ := specSegment(whole[12:16], wal.Head{}, [][]wal.Record{next}, false)
			tail := tear(unfinished[segmentHeaderSize:])
			s.write(s.paths[2], slices.Concat(whole, tail))
			tail = bytes.TrimRight(tail, "\x00")

			if summary, err := verify(nil, s.dir); err != nil || summary.TornBytes != int64(len(tail)) {
				t.Errorf("Verify gave %d torn bytes and %v, want %d", summary.TornBytes, err, len(tail))
			}
			var logged strings.Builder
			log := open(t, s.dir, wal.Options{Logger: slog.New(slog.NewTextHandler(&logged, nil))})
			defer log.Close()
			files := filesIn(t, s.dir)
			copies := pathsEnding(files, ".torn")
			if len(copies) != 1 || !bytes.Equal(files[copies[0]], tail) || !bytes.Equal(files[s.paths[2]], whole) {
				t.Fatalf("the tail was not moved to a copy; copies are %q", copies)
			}
			if !strings.Contains(logged.String(), "level=WARN") || !strings.Contains(logged.String(), filepath.Base(copies[0])) {
				t.Errorf("the server's log says %q", logged.String())
			}
			want := slices.Concat(s.records, add(t, log, 5))
			wantRecords(t, readAll(t, log), want)
			if must(t, log.RemoveTornCopies()); len(pathsEnding(filesIn(t, s.dir), ".torn")) > 0 {
				t.Error("RemoveTornCopies left the copy")
			}
		})
	}
}

// This is the double fault that docs/storage.md admits to.
func TestDamagedLastFrameWithNoMarkPassesForTorn(t *testing.T) {
	s := newSample(t)
	s.loseMark()
	s.flip(s.entry(12), 70)
	frame := s.read(s.paths[2])[s.frame(11).offset:]
	log := open(t, s.dir, wal.Options{})
	defer log.Close()
	wantRecords(t, readAll(t, log), s.records[:10])
	files := filesIn(t, s.dir)
	if copies := pathsEnding(files, ".torn"); len(copies) != 1 || !bytes.Equal(files[copies[0]], frame) {
		t.Errorf("the frame was not kept; copies are %q", copies)
	}
}

// addEmptySegment leaves what a crash just after a roll-over does.
func (s *sample) addEmptySegment(headerBytes int) {
	log := open(s, s.dir, wal.Options{})
	must(s, errors.Join(log.Seal(), log.Close()))
	header, _ := specSegment(u32(1), log.Head(), nil, false)
	id := wal.NextID(log.Head().ID, ulid.Time(ulid.MaxTime()), 0)
	s.write(filepath.Join(s.dir, id.String()+".wal"), header[:headerBytes])
}

func TestEmptyNewestSegment(t *testing.T) {
	for _, headerBytes := range []int{0, segmentHeaderSize} {
		s := newSample(t)
		s.addEmptySegment(headerBytes)
		log := open(t, s.dir, wal.Options{})
		want := slices.Concat(s.records, add(t, log, 5))
		wantRecords(t, readAll(t, log), want)
		must(t, log.Close())
		if summary, err := verify(nil, s.dir); err != nil || summary.Head.Position() != 13 || summary.Segments != 4 {
			t.Errorf("Verify gave %+v, %v", summary, err)
		}
	}
}

// The empty segment is the only sign that the frame before it was synced.
func TestRemovingAnEmptySegmentDoesNotTurnDamageIntoATornTail(t *testing.T) {
	s := newSample(t)
	s.addEmptySegment(segmentHeaderSize)
	s.loseMark()
	s.flip(s.entry(12), 70)
	for range 3 {
		log, err := wal.Open(s.dir, wal.Options{})
		if err == nil {
			_, err = scanAll(log)
			must(t, log.Close())
		}
		wantDamage(t, err, s.paths[2])
	}
}
