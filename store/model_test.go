package store

import (
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"
	"pgregory.net/rapid"

	"github.com/annal-project/annal/wal"
)

const (
	day         = 24 * time.Hour
	messageSize = 7
)

var (
	// Some names are prefixes of others, so that their keys are neighbours.
	modelChannels = []string{"a", "a.b", "a.bc", "ab", "é"}
	anyChannel    = rapid.SampledFrom(modelChannels)
	anyLabel      = rapid.SampledFrom([]string{"x", "xy", "z"})
	// The counts and limits lie on both sides of the sizes of runs.
	anyCount = rapid.SampledFrom([]int{1, 2, 5, 60, maxOpenRun - 1, maxOpenRun, 300, maxRun, 2500})
)

type modelChannel struct {
	ids       []ulid.ULID
	trimmed   int
	trimmedBy uint64
}

func (c modelChannel) state() (s Channel) {
	if n := len(c.ids); n > 0 {
		s = Channel{Seq: uint64(n), LastID: c.ids[n-1], Bytes: uint64(n-c.trimmed) * messageSize}
	}
	if c.trimmed > 0 {
		s.TrimmedSeq, s.TrimmedID, s.TrimmedBy = uint64(c.trimmed), c.ids[c.trimmed-1], c.trimmedBy
	}
	return s
}

// positions returns those that are held and lie in (after, through].
func (c modelChannel) positions(after, through uint64) (found []uint64) {
	for _, id := range c.ids[c.trimmed:] {
		if p := wal.Position(id); p > after && p <= through {
			found = append(found, p)
		}
	}
	return found
}

// storeMachine does the same to a store and to plain maps.
type storeMachine struct {
	f        *fixture
	channels map[string]modelChannel
	tables   map[Table]map[string]Entry
	last     ulid.ULID
	trims    Trims
}

func TestStoreMatchesModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := &storeMachine{
			f: newFixture(t), channels: map[string]modelChannel{},
			tables: map[Table]map[string]Entry{Producers: {}, Keys: {}, Cursors: {}},
		}
		t.Repeat(map[string]func(*rapid.T){
			"commit": m.commit, "commit again": m.commit, "commit more": m.commit, "abandon": m.abandon,
			"checkpoint": func(*rapid.T) { m.f.must(m.f.Checkpoint()) }, "restart": m.restart,
			"wait": func(t *rapid.T) {
				waits := []time.Duration{time.Millisecond, day - time.Millisecond, day, 6 * day, 29 * day}
				m.f.now = m.f.now.Add(rapid.SampledFrom(waits).Draw(t, "wait"))
			},
			"": m.check,
		})
	})
}

func (m *storeMachine) commit(t *rapid.T) {
	tx := m.f.begin()
	changed := m.stage(t, tx)
	wantSame(t, "changed channels", slices.Sorted(slices.Values(m.f.commit(tx))), slices.Sorted(maps.Keys(changed)))
}

// abandon stages a batch against a copy of the model, and never commits it.
func (m *storeMachine) abandon(t *rapid.T) {
	scratch := *m
	scratch.channels, scratch.tables = maps.Clone(m.channels), map[Table]map[string]Entry{}
	for table, entries := range m.tables {
		scratch.tables[table] = maps.Clone(entries)
	}
	scratch.stage(t, m.f.begin())
}

func (m *storeMachine) restart(t *rapid.T) {
	switch rapid.SampledFrom([]string{"close", "close", "kill", "rebuild"}).Draw(t, "how") {
	case "close":
		m.f.close()
	case "kill":
		m.f.kill()
	case "rebuild":
		m.f.kill()
		m.f.must(os.Remove(m.f.file))
	}
	if m.f.open(); m.f.rebuilds > 0 {
		t.Fatal("a sound index was taken for a damaged one")
	}
}

// stage adds a few changes, and checks that the writer sees them.
func (m *storeMachine) stage(t *rapid.T, tx *Tx) (changed map[string]bool) {
	changed = map[string]bool{}
	for range rapid.IntRange(1, 4).Draw(t, "changes") {
		switch name := anyChannel.Draw(t, "channel"); rapid.IntRange(0, 5).Draw(t, "change") {
		case 0, 1:
			// Interleaving makes steps of one byte and of two.
			other, every := anyChannel.Draw(t, "other"), rapid.SampledFrom([]int{2, 7, 200}).Draw(t, "every")
			for i := range anyCount.Draw(t, "count") {
				target := name
				if i%every == every-1 {
					target = other
				}
				m.publish(tx, message(target, messageSize))
				changed[target] = true
			}
		case 2:
			m.publishOnce(t, tx, name)
			changed[name] = true
		case 3, 4:
			m.setCursor(t, tx, name)
		case 5:
			if c := m.channels[name]; c.trimmed < len(c.ids) {
				m.trim(tx, name, min(c.trimmed+anyCount.Draw(t, "trimmed"), len(c.ids)))
				changed[name] = true
			}
		}
	}
	m.last = m.f.add(tx, wal.Record{Kind: KindRead, Channel: "only.read"}).ID
	for _, name := range modelChannels {
		if got, want := tx.Channel(name), m.channels[name].state(); got != want {
			t.Fatalf("the writer sees %s as %+v, want %+v", name, got, want)
		}
	}
	m.checkEntries(t, func(table Table, key []byte) (Entry, bool) { return tx.Get(table, key, m.last.Time()) })
	return changed
}

func (m *storeMachine) publish(tx *Tx, draft wal.Record) *wal.Record {
	r, c := m.f.add(tx, draft), m.channels[draft.Channel]
	c.ids = append(c.ids, r.ID)
	m.channels[r.Channel] = c
	return r
}

func lapses(r *wal.Record, after time.Duration) uint64 {
	return r.ID.Time() + uint64(after.Milliseconds())
}

func (m *storeMachine) publishOnce(t *rapid.T, tx *Tx, name string) {
	draft := message(name, messageSize)
	draft.Key, draft.Source = anyLabel.Draw(t, "key"), anyLabel.Draw(t, "producer")
	draft.SourceSeq = rapid.Uint64Min(1).Draw(t, "number")
	r := m.publish(tx, draft)
	m.tables[Keys][r.Key] = Entry{Position: r.Position, Expires: lapses(r, day), Number: r.Seq, ID: r.ID}
	m.tables[Producers]["ann\x00"+r.Source+"\x00"] = Entry{Position: r.Position, Expires: lapses(r, 7*day), Number: r.SourceSeq}
}

func (m *storeMachine) setCursor(t *rapid.T, tx *Tx, name string) {
	args := CursorArgs{
		Name: anyLabel.Draw(t, "cursor"), After: m.last,
		Forget: rapid.Bool().Draw(t, "forget"), Echo: rapid.Bool().Draw(t, "echo"), Keyed: rapid.Bool().Draw(t, "keyed"),
	}
	r := m.f.add(tx, wal.Record{Kind: KindCursor, Channel: name, Principal: "ann", Args: args.Append(nil)})
	e := Entry{Position: r.Position, ID: args.After, deleted: args.Forget}
	if args.Echo {
		e.Number = 1
	}
	if args.Keyed {
		e.Expires = lapses(r, 30*day)
	}
	m.tables[Cursors]["ann\x00"+args.Name+"\x00"+name+"\x00"] = e
}

func (m *storeMachine) trim(tx *Tx, name string, seq int) {
	c := m.channels[name]
	args := TrimArgs{Seq: uint64(seq), ID: c.ids[seq-1], Bytes: uint64(len(c.ids)-seq) * messageSize}
	r := m.f.add(tx, wal.Record{Kind: KindTrim, Channel: name, Args: args.Append(nil)})
	c.trimmed, c.trimmedBy = seq, r.Position
	m.channels[name], m.trims = c, Trims{Latest: r.Position, Horizon: max(m.trims.Horizon, wal.Position(args.ID))}
}

func (m *storeMachine) live(e Entry) bool {
	return !e.deleted && (e.Expires == 0 || e.Expires > m.last.Time())
}

func (m *storeMachine) check(t *rapid.T) {
	if m.f.Last() != m.last || m.f.Trims() != m.trims {
		t.Fatalf("the store is at %s with %+v, want %s with %+v", m.f.Last(), m.f.Trims(), m.last, m.trims)
	}
	for _, name := range modelChannels {
		m.checkChannel(t, name)
	}
	m.checkNames(t)
	m.checkEntries(t, func(table Table, key []byte) (Entry, bool) {
		e, found, err := m.f.Get(table, key)
		m.f.must(err)
		return e, found
	})
	m.checkRanges(t)
}

func (m *storeMachine) checkChannel(t *rapid.T, name string) {
	c := m.channels[name]
	wantState := func(got Channel, err error) {
		if m.f.must(err); got != c.state() {
			t.Fatalf("%s is %+v, want %+v", name, got, c.state())
		}
	}
	wantState(m.f.Channel(name))
	check := func(position uint64, limit int) {
		state, got, err := m.f.After(name, position, limit)
		wantState(state, err)
		want := c.positions(position, Newest)
		wantSame(t, fmt.Sprintf("After(%s, %d, %d)", name, position, limit), got, want[:min(limit, len(want))])
		state, got, err = m.f.Through(name, position, limit)
		wantState(state, err)
		want = c.positions(0, position)
		wantSame(t, fmt.Sprintf("Through(%s, %d, %d)", name, position, limit), got, want[max(len(want)-limit, 0):])
	}
	check(0, 1<<20)
	check(Newest, 1<<20)
	// rapid favours small numbers, so positions are drawn from both ends.
	last := wal.Position(m.last)
	offset, limit := rapid.Uint64Range(0, last).Draw(t, "offset"), anyCount.Draw(t, "limit")
	check(offset, limit)
	check(last-offset, limit)
}

func (m *storeMachine) checkNames(t *rapid.T) {
	bounds := rapid.SampledFrom(append([]string{"", "", "a.", "b"}, modelChannels...))
	prefix, after, limit := bounds.Draw(t, "prefix"), bounds.Draw(t, "after"), rapid.IntRange(1, 6).Draw(t, "names")
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(m.channels)), func(name string) bool {
		return name <= after || !strings.HasPrefix(name, prefix)
	})
	got, err := m.f.ChannelNames(prefix, after, limit)
	m.f.must(err)
	wantSame(t, "ChannelNames", got, want[:min(limit, len(want))])
}

func (m *storeMachine) checkEntries(t *rapid.T, get func(Table, []byte) (Entry, bool)) {
	for table, entries := range m.tables {
		for key, want := range entries {
			if got, found := get(table, []byte(key)); found != m.live(want) || found && !reflect.DeepEqual(got, want) {
				t.Fatalf("table %d, key %q at %d: got %+v (found %t), want %+v", table, key, m.last.Time(), got, found, want)
			}
		}
		if got, found := get(table, []byte("unused")); found {
			t.Fatalf("table %d has %+v under an unused key", table, got)
		}
	}
}

func (m *storeMachine) checkRanges(t *rapid.T) {
	type row struct {
		key string
		string
	}
	bounds := rapid.SampledFrom([]string{"", "", "ann\x00", "ann\x00x\x00", "ann\x00x\x00ab\x00", "ann\x00xy", "xy"})
	prefix, from, limit := bounds.Draw(t, "key prefix"), bounds.Draw(t, "from"), 20-rapid.IntRange(0, 19).Draw(t, "fewer")
	for table, entries := range m.tables {
		var got, want []row
		for _, key := range slices.Sorted(maps.Keys(entries)) {
			if strings.HasPrefix(key, prefix) && key >= from && m.live(entries[key]) && len(want) < limit {
				want = append(want, row{key, fmt.Sprint(entries[key])})
			}
		}
		m.f.must(m.f.Range(table, []byte(prefix), []byte(from), func(key string, e Entry) bool {
			got = append(got, row{key, fmt.Sprint(e)})
			return len(got) < limit
		}))
		wantSame(t, fmt.Sprintf("Range(%d)", table), got, want)
	}
}
