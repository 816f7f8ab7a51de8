package wal_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/wal"
)

// Property tests repeat exactly, unless -rapid.seed says otherwise.
func init() {
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.nofailfile", "true")
}

// simDir is the log's folder on a simulated disk.
const simDir = "wal"

var epoch = time.UnixMilli(1_700_000_000_000)

// tester is what *testing.T and *rapid.T have in common.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func open(t tester, dir string, opts wal.Options) *wal.Log {
	t.Helper()
	log, err := wal.Open(dir, opts)
	must(t, err)
	return log
}

func verify(disk wal.FS, dir string) (wal.Summary, error) {
	return wal.Verify(context.Background(), dir, wal.VerifyOptions{FS: disk})
}

// recordAfter returns a record whose fields all follow from its position.
func recordAfter(last ulid.ULID, now time.Time, bodySize int) wal.Record {
	n := wal.Position(last) + 1
	r := wal.Record{
		ID: wal.NextID(last, now, 0xA55A0000|uint32(uint16(n))), Position: n, Kind: wal.Kind(n%7 + 1), Door: wal.Door(n % 3),
		Channel: fmt.Sprint("räum.", n%4), Seq: n * 50, Principal: "ada", Source: "p", SourceSeq: n + 1, Previous: n % 2,
		Key: strings.Repeat("k", int(n%3)), Args: []byte{byte(n), 0},
	}
	r.SetBody([16]byte{1, byte(n), 15: 9}, bytes.Repeat([]byte(marker(n)), bodySize)[:bodySize])
	return r
}

// marker is the text that fills the body of the record at a position.
func marker(position uint64) string { return fmt.Sprintf("<body %d>", position) }

func batchAfter(head wal.Head, now time.Time, bodySizes ...int) (*wal.Batch, []wal.Record) {
	var batch wal.Batch
	batch.Reset(head)
	records := make([]wal.Record, len(bodySizes))
	for i, size := range bodySizes {
		records[i] = recordAfter(batch.Head().ID, now, size)
		batch.Add(&records[i])
	}
	return &batch, records
}

func add(t tester, log *wal.Log, bodySizes ...int) []wal.Record {
	t.Helper()
	batch, records := batchAfter(log.Head(), epoch, bodySizes...)
	must(t, log.Append(batch))
	return records
}

// reduced is what a reader should get of a record that was cut down to a form.
func reduced(r wal.Record, form wal.Form) wal.Record {
	switch max(form, r.Form) {
	case wal.Erased:
		r.Form, r.Body, r.Salt = wal.Erased, nil, [16]byte{}
	case wal.Expired:
		r = wal.Record{Position: r.Position, Form: wal.Expired}
	}
	return r
}

// rewritten is records, which begin at position 1, after a rewrite of a segment.
func rewritten(records []wal.Record, s wal.SegmentInfo, choose func(*wal.Record) (wal.Form, error)) []wal.Record {
	records = slices.Clone(records)
	for position := s.First; position <= s.Last; position++ {
		r := &records[position-1]
		form, _ := choose(r)
		if position == s.Last {
			form = min(form, wal.Erased)
		}
		*r = reduced(*r, form)
	}
	return records
}

func everyForm(r *wal.Record) (wal.Form, error) { return wal.Form(r.Position % 3), nil }

func all(form wal.Form) func(*wal.Record) (wal.Form, error) {
	return func(*wal.Record) (wal.Form, error) { return form, nil }
}

func same(a, b wal.Record) bool {
	return a.ID == b.ID && a.Position == b.Position && a.Form == b.Form && a.Kind == b.Kind && a.Door == b.Door &&
		a.Channel == b.Channel && a.Seq == b.Seq && a.Principal == b.Principal && a.Source == b.Source &&
		a.SourceSeq == b.SourceSeq && a.Previous == b.Previous && a.Key == b.Key && bytes.Equal(a.Args, b.Args) &&
		a.Salt == b.Salt && bytes.Equal(a.Body, b.Body)
}

func wantRecords(t tester, got, want []wal.Record) {
	t.Helper()
	for i := range min(len(got), len(want)) {
		if !same(got[i], want[i]) {
			t.Fatalf("got %.200v\nwant %.200v", got[i], want[i])
		}
	}
	if len(got) != len(want) {
		t.Fatalf("got %d records, want %d", len(got), len(want))
	}
}

func gather(into *[]wal.Record) func(*wal.Record) bool {
	return func(r *wal.Record) bool {
		*into = append(*into, *r)
		return true
	}
}

func scanAll(log *wal.Log) (records []wal.Record, err error) {
	err = log.Scan(1, log.Head().Position(), gather(&records))
	return records, err
}

func readAll(t tester, log *wal.Log) []wal.Record {
	t.Helper()
	records, err := scanAll(log)
	must(t, err)
	return records
}

func wantDamage(t tester, err error, file string) (offset int) {
	t.Helper()
	var damage *wal.DamageError
	if !errors.As(err, &damage) || damage.File != file {
		t.Fatalf("got %v, want damage in %s", err, file)
	}
	if text := err.Error(); !strings.Contains(text, file) || !strings.Contains(text, fmt.Sprint("offset ", damage.Offset)) {
		t.Fatalf("%q does not name the file and offset", text)
	}
	return int(damage.Offset)
}

// filesIn reads a real folder, by path.
func filesIn(t tester, dir string) map[string][]byte {
	t.Helper()
	files := map[string][]byte{}
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && entry.Name() != ".lock" {
			files[path], err = os.ReadFile(path)
		}
		return err
	}))
	return files
}

func pathsEnding(files map[string][]byte, suffix string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(files)), func(path string) bool { return !strings.HasSuffix(path, suffix) })
}

func wantUnchanged(t tester, before, after map[string][]byte) {
	t.Helper()
	if !maps.EqualFunc(before, after, bytes.Equal) {
		t.Fatalf("files were changed: %q, then %q", pathsEnding(before, ""), pathsEnding(after, ""))
	}
}

func put(t tester, disk wal.FS, path string, data []byte) {
	t.Helper()
	must(t, disk.MkdirAll(filepath.Dir(path)))
	f, err := disk.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	must(t, err)
	_, err = f.WriteAt(data, 0)
	must(t, errors.Join(err, f.Close()))
}
