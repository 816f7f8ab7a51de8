package wal_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

// The functions here encode format 1 as docs/storage.md describes it, and share
// no code with the package.

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func u32(n int) []byte         { return binary.LittleEndian.AppendUint32(nil, uint32(n)) }
func u64(n uint64) []byte      { return binary.LittleEndian.AppendUint64(nil, n) }
func varint(n uint64) []byte   { return binary.AppendUvarint(nil, n) }
func field(text string) []byte { return append(varint(uint64(len(text))), text...) }

func checksummed(parts ...[]byte) []byte {
	data := slices.Concat(parts...)
	return binary.LittleEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

func sum(parts ...[]byte) []byte {
	hash := sha256.Sum256(slices.Concat(parts...))
	return hash[:]
}

func specHeader(r wal.Record) []byte {
	return slices.Concat(r.ID[:], []byte{byte(r.Kind), byte(r.Door)}, field(r.Channel), varint(r.Seq), field(r.Principal),
		field(r.Source), varint(r.SourceSeq), varint(r.Previous), field(r.Key), field(string(r.Args)))
}

func specHash(r wal.Record) []byte { return sum(specHeader(r), sum(r.Salt[:], r.Body)) }

// specEntry takes a record that still has its body, whatever its Form says.
func specEntry(r wal.Record) []byte {
	content := [][]byte{
		wal.Whole:   slices.Concat(specHeader(r), r.Salt[:], r.Body),
		wal.Erased:  slices.Concat(specHeader(r), sum(r.Salt[:], r.Body)),
		wal.Expired: specHash(r),
	}[r.Form]
	rest := slices.Concat(varint(uint64(1+len(content))), []byte{byte(r.Form)}, content)
	return append(u32(int(crc32.Update(uint32(r.Position), castagnoli, rest))), rest...)
}

func specSegment(nonce []byte, head wal.Head, frames [][]wal.Record, sealed bool) ([]byte, wal.Head) {
	data := checksummed([]byte("ANNALWAL"), u32(1), nonce, head.ID[:], head.Chain[:])
	var table []byte
	for _, records := range frames {
		var entries []byte
		for _, r := range records {
			table = append(table, u32(len(data)+56+len(entries))...)
			entries = append(entries, specEntry(r)...)
			head = wal.Head{ID: r.ID, Chain: wal.Hash(sum(head.Chain[:], specHash(r)))}
		}
		data = slices.Concat(data, checksummed(nonce, u32(len(entries)), u32(len(records)), u64(records[0].Position), head.Chain[:]), entries)
	}
	if sealed {
		data = slices.Concat(data, table, u32(len(data)), checksummed([]byte("SEAL"), u32(len(table)/4)))
	}
	return data, head
}

// writeGolden makes a rewritten segment, a sealed one and an active one.
func writeGolden(t tester, disk wal.FS, dir string) (records []wal.Record) {
	log := open(t, dir, wal.Options{FS: disk})
	records = slices.Concat(add(t, log, 12, 12), add(t, log, 12, 12))
	must(t, log.Seal())
	must(t, log.Rewrite(1, everyForm))
	records = slices.Concat(records, add(t, log, 0, 200), add(t, log, 12))
	must(t, log.Seal())
	records = slices.Concat(records, add(t, log, 12), add(t, log, 12, 12))
	must(t, log.Close())
	return records
}

const (
	// goldenDir was written by writeGolden. Format 1 is frozen: never replace it.
	goldenDir  = "testdata/format1"
	goldenHead = "01HF7YAT00000000001AJNM00A 02f1d0c172bc90c711fc7c613835261ba7614acfad0356d538e94dbfdc453288"
)

func TestFormat1(t *testing.T) {
	disk := simfs.New()
	r := writeGolden(t, disk, simDir)
	r[0].Form, r[1].Form, r[3].Form = wal.Erased, wal.Expired, wal.Erased
	frames := [][][]wal.Record{{r[:4]}, {r[4:6], r[6:7]}, {r[7:8], r[8:]}}

	for name, files := range map[string]map[string][]byte{"written now": disk.Files(), "fixture": filesIn(t, goldenDir)} {
		paths, head := pathsEnding(files, ".wal"), wal.Head{}
		if len(paths) != len(frames) {
			t.Fatalf("%s: segments are %q", name, paths)
		}
		for i, path := range paths {
			var want []byte
			want, head = specSegment(files[path][12:16], head, frames[i], i < 2)
			if filepath.Base(path) != frames[i][0][0].ID.String()+".wal" || !bytes.Equal(files[path], want) {
				t.Errorf("%s: %s is\n%x, want\n%x", name, path, files[path], want)
			}
		}
		if got, want := files[pathsEnding(files, ".synced")[0]], checksummed(u64(1), u64(10), r[7].ID[:]); !bytes.Equal(got, want) {
			t.Errorf("%s: the mark is %x, want %x", name, got, want)
		}
	}

	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(goldenDir)))
	summary, err := verify(nil, dir)
	must(t, err)
	log := open(t, dir, wal.Options{})
	defer log.Close()
	if got := fmt.Sprintf("%s %x", summary.Head.ID, summary.Head.Chain); got != goldenHead || log.Head() != summary.Head {
		t.Errorf("the fixture's head is %s, want %s", got, goldenHead)
	}
	for i := range r {
		r[i] = reduced(r[i], r[i].Form)
	}
	wantRecords(t, readAll(t, log), r)
}

func TestIDLayout(t *testing.T) {
	first := wal.NextID(ulid.ULID{}, epoch, 0xAABBCCDD)
	second := wal.NextID(first, epoch, 0x11223344)
	const want = "018bcfe56800" + "000000000001" + "aabb" + "ccdd " + "018bcfe56800" + "000000000002" + "aabb" + "3344"
	if got := fmt.Sprintf("%x %x", first[:], second[:]); got != want {
		t.Errorf("IDs are %s, want %s", got, want)
	}
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	disk := simfs.New()
	writeGolden(t, disk, simDir)
	path := pathsEnding(disk.Files(), ".wal")[2]
	data := disk.Files()[path]
	copy(data, checksummed(data[:8], u32(2), data[12:64]))
	put(t, disk, path, data)
	before := disk.Files()
	if _, err := wal.Open(simDir, wal.Options{FS: disk}); err == nil || !strings.Contains(err.Error(), "has format 2") {
		t.Errorf("got %v, want the format named", err)
	}
	wantUnchanged(t, before, disk.Files())
}
