package wal_test

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

const (
	segmentHeaderSize = 68
	frameHeaderSize   = 56
	trailerSize       = 12
)

// sample is a closed log in real files: two sealed segments and an active one,
// each with two frames of two records.
type sample struct {
	*testing.T
	dir     string
	paths   []string
	records []wal.Record
}

func newSample(t *testing.T) *sample {
	s := &sample{T: t, dir: t.TempDir()}
	disk := simfs.New() // saves the fsyncs
	log := open(t, s.dir, wal.Options{FS: disk})
	for range 3 {
		must(t, log.Seal())
		s.records = slices.Concat(s.records, add(t, log, 30, 30), add(t, log, 30, 30))
	}
	must(t, log.Close())
	for path, data := range disk.Files() {
		s.write(path, data)
	}
	s.paths = pathsEnding(disk.Files(), ".wal")
	return s
}

// place is an offset in a file.
type place struct {
	file   string
	offset int
}

func (s *sample) read(path string) []byte {
	data, err := os.ReadFile(path)
	must(s, err)
	return data
}

func (s *sample) write(path string, data []byte) { must(s, os.WriteFile(path, data, 0o600)) }

func (s *sample) start(segment int) place { return place{s.paths[segment], 0} }

func (s *sample) end(segment, back int) place {
	return place{s.paths[segment], len(s.read(s.paths[segment])) - back}
}

func (s *sample) entry(position int) place {
	path := s.paths[(position-1)/4]
	return place{path, bytes.Index(s.read(path), specEntry(s.records[position-1]))}
}

// frame takes the position of the frame's first record.
func (s *sample) frame(position int) place {
	p := s.entry(position)
	return place{p.file, p.offset - frameHeaderSize}
}

func (s *sample) overwrite(p place, with []byte) place {
	data := s.read(p.file)
	copy(data[p.offset:], with)
	s.write(p.file, data)
	return p
}

// flip changes one bit of the structure at p.
func (s *sample) flip(p place, within int) place {
	s.overwrite(place{p.file, p.offset + within}, []byte{s.read(p.file)[p.offset+within] ^ 4})
	return p
}

func (s *sample) cut(p place, within int) place {
	s.write(p.file, s.read(p.file)[:p.offset+within])
	return place{p.file, p.offset + within}
}

func (s *sample) remove(paths ...string) {
	for _, path := range paths {
		must(s, os.Remove(path))
	}
}

// loseMark does the worst that a power cut can do to the mark.
func (s *sample) loseMark() { s.remove(filepath.Join(s.dir, ".synced")) }

// tamper changes a record and gives it a correct checksum.
func (s *sample) tamper(position int, change func(*wal.Record)) {
	p, r := s.entry(position), s.records[position-1]
	change(&r)
	s.overwrite(p, specEntry(r))
}

func TestDamageIsNamedAndLeftAlone(t *testing.T) {
	type finder int // the first to notice; Verify always does
	const (
		byOpen finder = iota
		byRead
		byVerify
	)
	for _, c := range []struct {
		name    string
		foundBy finder
		harm    func(s *sample) place
	}{
		{"bit in a sealed header", byOpen, func(s *sample) place { return s.flip(s.start(0), 40) }},
		{"bit in the active header", byOpen, func(s *sample) place { return s.flip(s.start(2), 9) }},
		{"bit in a trailer", byOpen, func(s *sample) place { return s.flip(s.end(1, trailerSize), 5) }},
		{"bit in a sealed body", byRead, func(s *sample) place { return s.flip(s.entry(6), 70) }},
		{"bit in a sealed frame header", byVerify, func(s *sample) place { return s.flip(s.frame(7), 30) }},
		{"bit in an active frame header", byOpen, func(s *sample) place { return s.flip(s.frame(9), 4) }},
		{"bit in a record's length", byOpen, func(s *sample) place { return s.flip(s.entry(10), 4) }},
		{"bit in the last frame's header", byOpen, func(s *sample) place { return s.flip(s.frame(11), 0) }},
		{"bit in the last record", byOpen, func(s *sample) place { return s.flip(s.entry(12), 70) }},
		{"last frame zeroed", byOpen, func(s *sample) place { return s.overwrite(s.frame(11), make([]byte, 1000)) }},
		{"bit before the last frame, with no mark", byOpen, func(s *sample) place {
			s.loseMark()
			return s.flip(s.entry(9), 70)
		}},
		{"offset table zeroed", byRead, func(s *sample) place { return s.overwrite(s.end(0, trailerSize+20), make([]byte, 20)) }},

		{"active cut inside a record", byOpen, func(s *sample) place { return s.cut(s.entry(12), 9) }},
		{"active cut between frames", byOpen, func(s *sample) place { return s.cut(s.frame(11), 0) }},
		{"active cut to its header", byOpen, func(s *sample) place { return s.cut(s.frame(9), 0) }},
		{"active cut to nothing", byOpen, func(s *sample) place { return s.cut(s.start(2), 0) }},
		{"sealed cut to nothing", byOpen, func(s *sample) place { return s.cut(s.start(1), 0) }},
		{"sealed cut by a byte", byOpen, func(s *sample) place {
			s.cut(s.end(1, 1), 0)
			return s.end(1, trailerSize)
		}},
		{"only segment cut to its header, with no mark", byOpen, func(s *sample) place {
			s.loseMark()
			s.remove(s.paths[:2]...)
			return s.cut(s.frame(9), 0)
		}},

		{"first segment missing", byOpen, func(s *sample) place { s.remove(s.paths[0]); return s.start(1) }},
		{"middle segment missing", byOpen, func(s *sample) place { s.remove(s.paths[1]); return s.start(2) }},
		{"last segment missing", byOpen, func(s *sample) place { s.remove(s.paths[2]); return s.start(2) }},
		{"every segment missing", byOpen, func(s *sample) place { s.remove(s.paths...); return s.start(2) }},
		{"segment overwritten by its neighbour", byOpen, func(s *sample) place { return s.overwrite(s.start(1), s.read(s.paths[0])) }},
		{"segment from another log", byOpen, func(s *sample) place {
			s.remove(s.paths[1])
			foreign := slices.Clone(s.records[4:8])
			for i := range foreign {
				foreign[i].ID[12]++
			}
			data, _ := specSegment(u32(1), wal.Head{ID: s.records[3].ID}, [][]wal.Record{foreign}, true)
			path := filepath.Join(s.dir, foreign[0].ID.String()+".wal")
			s.write(path, data)
			return place{path, 0}
		}},

		{"body changed, checksum recomputed", byVerify, func(s *sample) place {
			frame := s.frame(7)
			s.tamper(8, func(r *wal.Record) { r.Body = bytes.ToUpper(r.Body) })
			return frame
		}},
		{"principal of the last record changed, checksum recomputed", byVerify, func(s *sample) place {
			frame := s.frame(11)
			s.tamper(12, func(r *wal.Record) { r.Principal = "eve" })
			return frame
		}},
		{"segment forged with its own chain", byVerify, func(s *sample) place {
			s.records[1].Principal = "eve"
			data, _ := specSegment(u32(1), wal.Head{}, [][]wal.Record{s.records[:4]}, true)
			s.write(s.paths[0], data)
			return s.start(1)
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newSample(t)
			want := c.harm(s)
			check := func(who string, err error) {
				if wantDamage(at{t, who}, err, want.file) != want.offset {
					t.Errorf("%s: got %v, want offset %d", who, err, want.offset)
				}
			}
			before := filesIn(t, s.dir)
			_, err := verify(nil, s.dir)
			check("Verify", err)
			log, err := wal.Open(s.dir, wal.Options{})
			if c.foundBy == byOpen {
				check("Open", err)
			} else {
				must(t, err)
				if _, err := scanAll(log); c.foundBy == byRead {
					check("Scan", err)
				}
				must(t, log.Close())
			}
			wantUnchanged(t, before, filesIn(t, s.dir))
		})
	}
}

func TestNoFlippedBitOrCutGoesUnnoticed(t *testing.T) {
	sound := simfs.New()
	writeGolden(t, sound, simDir)
	records := readAll(t, open(t, simDir, wal.Options{FS: sound.Clone()}))
	files := sound.Files()
	for _, path := range pathsEnding(files, ".wal") {
		for offset := range files[path] {
			flipped := bytes.Clone(files[path])
			flipped[offset] ^= 1 << (offset % 8)
			for _, data := range [][]byte{flipped, files[path][:offset]} {
				disk := sound.Clone()
				put(t, disk, path, data)
				before := disk.Files()
				_, err := verify(disk, simDir)
				if wantDamage(t, err, path) > offset {
					t.Fatalf("damage at offset %d was reported as: %v", offset, err)
				}
				var got []wal.Record
				log, err := wal.Open(simDir, wal.Options{FS: disk})
				if err == nil {
					got, err = scanAll(log)
				}
				if err != nil {
					wantDamage(t, err, path)
					wantRecords(t, got, records[:len(got)])
				} else { // reads do not use a sealed segment's frame headers
					wantRecords(t, got, records)
				}
				wantUnchanged(t, before, disk.Files())
			}
		}
	}
}

func TestRewriteDoesNotHideTampering(t *testing.T) {
	s := newSample(t)
	s.tamper(2, func(r *wal.Record) { r.Body = bytes.ToUpper(r.Body) })
	s.flip(s.entry(6), 70)
	log := open(t, s.dir, wal.Options{})
	defer log.Close()
	before := filesIn(t, s.dir)
	wantDamage(t, log.Rewrite(5, all(wal.Expired)), s.paths[1])
	wantUnchanged(t, before, filesIn(t, s.dir))
	must(t, log.Rewrite(1, all(wal.Expired)))
	_, err := verify(nil, s.dir)
	wantDamage(t, err, s.paths[0])
}
