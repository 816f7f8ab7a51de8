package wal_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"
	"pgregory.net/rapid"

	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

// model is a log beside a slice that should hold the same.
type model struct {
	disk  *simfs.FS
	log   *wal.Log
	opts  wal.Options
	now   time.Time
	first uint64
	// records and ids are by position, from 1; ids outlive expiry.
	records []wal.Record
	ids     []ulid.ULID
}

func TestLogMatchesModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := &model{disk: simfs.New(), now: epoch, first: 1}
		m.opts = wal.Options{FS: m.disk, SegmentSize: rapid.SampledFrom([]int64{1, 2000, 100_000}).Draw(t, "segment size")}
		m.log = open(t, simDir, m.opts)
		m.append(t)
		t.Repeat(map[string]func(*rapid.T){
			"append": m.append, "append again": m.append, "seal": func(t *rapid.T) { must(t, m.log.Seal()) },
			"rewrite": m.rewrite, "remove": m.remove, "restart": m.restart,
			"read": m.read, "scan": m.scan, "holds": m.holds, "before": m.before,
		})
		wantRecords(t, readAll(t, m.log), m.records[m.first-1:])
		summary, err := verify(m.disk, simDir)
		if err != nil || summary.Head != m.log.Head() || summary.Start.Position() != m.first-1 || summary.TornBytes > 0 {
			t.Fatalf("Verify gave %+v, %v", summary, err)
		}
	})
}

func (m *model) position(t *rapid.T) uint64 {
	return rapid.Uint64Range(1, uint64(len(m.records))).Draw(t, "position")
}

func (m *model) append(t *rapid.T) {
	m.now = m.now.Add(time.Duration(rapid.IntRange(-3, 5).Draw(t, "clock step")) * time.Millisecond)
	// Large and many records make reads split in each way that they can.
	sizes := rapid.SampledFrom([][]int{{0}, {40}, {40, 0, 300}, {5000, 10, 5000}, {9, 9, 9, 9, 9, 9}, make([]int, 300)}).Draw(t, "sizes")
	batch, records := batchAfter(m.log.Head(), m.now, sizes...)
	must(t, m.log.Append(batch))
	for _, r := range records {
		if n := len(m.ids); n > 0 && r.ID.Compare(m.ids[n-1]) <= 0 {
			t.Fatalf("%s does not follow %s", r.ID, m.ids[n-1])
		}
		m.records, m.ids = append(m.records, r), append(m.ids, r.ID)
	}
}

func (m *model) rewrite(t *rapid.T) {
	s := rapid.SampledFrom(m.log.Segments()).Draw(t, "segment")
	forms := rapid.SliceOfN(rapid.IntRange(0, 2), 1, 5).Draw(t, "forms")
	choose := func(r *wal.Record) (wal.Form, error) { return wal.Form(forms[int(r.Position)%len(forms)]), nil }
	if err := m.log.Rewrite(s.First, choose); (err == nil) != s.Sealed {
		t.Fatalf("Rewrite of %+v gave %v", s, err)
	} else if s.Sealed {
		m.records = rewritten(m.records, s, choose)
	}
}

func (m *model) remove(t *rapid.T) {
	through := m.position(t)
	for _, s := range m.log.Segments() {
		if s.First <= through+1 {
			m.first = s.First
		}
	}
	must(t, m.log.RemoveThrough(through))
	for i := range m.first - 1 {
		m.records[i] = reduced(m.records[i], wal.Expired)
	}
	if m.log.First() != m.first || len(pathsEnding(m.disk.Files(), ".wal")) != len(m.log.Segments()) {
		t.Fatalf("First is %d, want %d; files are %q", m.log.First(), m.first, pathsEnding(m.disk.Files(), ""))
	}
}

func (m *model) restart(t *rapid.T) {
	switch rapid.SampledFrom([]string{"close", "kill", "power cut"}).Draw(t, "how") {
	case "close":
		must(t, m.log.Close())
	case "kill":
		m.disk = m.disk.Clone()
	default:
		m.disk = m.disk.Crash(rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)))
	}
	head, segments := m.log.Head(), m.log.Segments()
	m.opts.FS = m.disk
	if m.log = open(t, simDir, m.opts); m.log.Head() != head || !slices.Equal(m.log.Segments(), segments) {
		t.Fatalf("segments were %+v and are %+v", segments, m.log.Segments())
	}
}

func (m *model) read(t *rapid.T) {
	var positions []uint64
	var got, want []wal.Record
	steps := rapid.SliceOfN(rapid.SampledFrom([]uint64{1, 1, 2, 7, 290}), 1, 4).Draw(t, "steps")
	for p := m.position(t); p <= uint64(len(m.records)); p += steps[len(positions)%len(steps)] {
		positions, want = append(positions, p), append(want, m.records[p-1])
	}
	limit := rapid.IntRange(1, len(want)+1).Draw(t, "limit")
	must(t, m.log.Read(positions, func(r *wal.Record) bool { return gather(&got)(r) && len(got) < limit }))
	wantRecords(t, got, want[:min(limit, len(want))])
}

func (m *model) scan(t *rapid.T) {
	first, last := m.position(t), m.position(t)
	want := m.records[min(max(first, m.first)-1, last):last]
	limit := rapid.IntRange(1, len(want)+1).Draw(t, "limit")
	var got []wal.Record
	must(t, m.log.Scan(first, last, func(r *wal.Record) bool { return gather(&got)(r) && len(got) < limit }))
	wantRecords(t, got, want[:min(limit, len(want))])
}

func (m *model) holds(t *rapid.T) {
	i := m.position(t) - 1
	foreign, diverged := m.ids[i], m.ids[i]
	foreign[12]++
	diverged[14] ^= 0x80
	for id, want := range map[ulid.ULID]bool{
		{}: true, m.ids[i]: true, foreign: false, wal.NextID(m.log.Head().ID, m.now, 0): false,
		diverged: m.records[i].Form == wal.Expired, // nothing is left to compare
	} {
		if got, err := m.log.Holds(id); got != want || err != nil {
			t.Fatalf("Holds(%s) gave %v, %v; position %d is %s", id, got, err, i+1, m.ids[i])
		}
	}
}

func (m *model) before(t *rapid.T) {
	millis := m.ids[m.position(t)-1].Time() + rapid.Uint64Range(0, 2).Draw(t, "offset") - 1
	id, err := m.log.Before(millis)
	must(t, err)
	cut := wal.Position(id)
	if !id.IsZero() && (id != m.ids[cut-1] || id.Time() >= millis) {
		t.Fatalf("Before(%d) gave %s, which is not an earlier record", millis, id)
	}
	for _, r := range m.records[cut:] {
		if r.Form != wal.Expired && r.ID.Time() < millis {
			t.Fatalf("Before(%d) gave position %d, but %d is earlier too", millis, cut, r.Position)
		}
	}
}
