package broker

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/broker/machine"
	"github.com/annal-project/annal/internal/rcptest"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// staysHome lists the fields that do not travel. Any other must be set in a sample, and come back.
var staysHome = map[reflect.Type][]string{
	reflect.TypeFor[command]():     {"args", "receipt", "err", "resentAfter", "session", "done", "settled", "inSequence"},
	reflect.TypeFor[wal.Record]():  {"ID", "Position", "Form", "Seq", "Previous"}, // decide sets these
	reflect.TypeFor[machineWork](): {"size", "results", "io"},
	reflect.TypeFor[Principal]():   {"ID", "Expires", "IssuedAt", "Anonymous", "Service"}, // decide reads only the rights
	reflect.TypeFor[entry]():       {"node", "number", "encoded", "compressed", "seq", "resume", "size", "cut", "commands"},
}

// fieldsOf flattens a value to the fields that travel, by path. Those that are zero map to "".
func fieldsOf(v reflect.Value, path string, into map[string]string) map[string]string {
	switch kind, own := v.Kind(), v.Type().PkgPath() == reflect.TypeFor[command]().PkgPath(); {
	case v.IsZero():
		into[path] = ""
	case kind == reflect.Pointer && v.Type() == reflect.TypeFor[*machine.Machine]():
		into[path] = fmt.Sprint(v.Elem().FieldByName("Normal"))
	case kind == reflect.Pointer:
		fieldsOf(v.Elem(), path, into)
	case kind == reflect.Struct && (own || staysHome[v.Type()] != nil):
		for i := range v.NumField() {
			if name := v.Type().Field(i).Name; !slices.Contains(staysHome[v.Type()], name) {
				fieldsOf(v.Field(i), path+"."+name, into)
			}
		}
	case v.Type() == reflect.TypeFor[[]*command]():
		into[path] = fmt.Sprint(v.Len())
		for i := 1; i < v.Len(); i++ { // the first is the command itself
			fieldsOf(v.Index(i), fmt.Sprint("member", i), into)
		}
	case v.Type() == reflect.TypeFor[[]preparedOp]():
		into[path] = fmt.Sprint(v.Len())
		fieldsOf(v.Index(0), path, into)
	case kind == reflect.Slice && v.Len() == 0:
		into[path] = ""
	default:
		into[path] = fmt.Sprint(v)
	}
	return into
}

func sampleCommands(tb testing.TB) []*command {
	draft := func(kind wal.Kind, text string) *command {
		c := &command{record: wal.Record{Kind: kind, Door: DoorHTTP, Channel: "chat " + text, Principal: "ann", Source: "tab", SourceSeq: 300, Key: "key", Args: []byte(text)}}
		c.setBody([]byte("body " + text))
		return c
	}
	full := draft(store.KindTask, "longer than its own room")
	full.cursorRule, full.runRule, full.markerRule, full.owner, full.byAdmin = refresh, ifOverdue, markNothing, "owner", true
	full.expectedSeq, full.trimmedSeq, full.causeCheckedAt, full.handoff = new(uint64(1<<40)), 7, 8, []byte("sealed")
	full.pins = []store.Pin{{Table: store.Instances, Key: []byte("a")}, {Table: store.Keys, Key: []byte("b")}}
	full.members = []*command{full, draft(store.KindPublish, "b"), draft(store.KindCursor, "c")}
	samples := []*command{full, draft(store.KindPublish, "plain")}

	principal := &Principal{Admin: true, Publish: []string{"a", "b"}, Subscribe: []string{"c"}, Serve: []string{"d"}}
	for _, op := range []MachineOp{
		{Action: PutMachine, Machine: "switch", Version: 3, Data: []byte(rcptest.Switch)},
		{Action: CreateInstance, Machine: "switch", Data: []byte(`{"a": 1}`), IdempotencyKey: "k"},
		{Action: ApplyEvent, Instance: "i", Event: "FLIP", EventID: "e", Data: []byte(`{"b":2}`), ExpectedState: new("on"), ExpectedOffset: new(uint64(9))},
		{Action: SnapshotInstance, Instance: "i"},
	} {
		work := &machineWork{ops: []preparedOp{{MachineOp: op}}, principal: principal, maxSize: 1000, maxVersions: 5}
		if err := work.ops[0].prepare(principal, true); err != nil {
			tb.Fatal(err)
		}
		c := draft(store.KindTransition, "machine")
		c.machine, samples = work, append(samples, c)
	}
	return samples
}

func sampleEntry() *entry {
	return &entry{
		version: 2, entryFlags: entryFlags{true, true, true, true}, now: time.UnixMilli(1 << 40), entropy: 1 << 31,
		position: 5, chain: wal.Hash{1, 2}, needs: 4, changes: []sharedChange{{sharedEnd, "key", "value"}},
	}
}

func TestCodecCarriesEveryField(t *testing.T) {
	samples, got := sampleCommands(t), new(entry)
	sent := sampleEntry()
	err := got.parse(sent.append(nil, samples))
	commands, readErr := got.readCommands()
	if err = errors.Join(err, readErr); err != nil || len(commands) != len(samples) {
		t.Fatalf("%d of %d commands came back: %v", len(commands), len(samples), err)
	}
	tried := map[string]bool{}
	compare := func(root string, sent, got any) {
		want, back := fieldsOf(reflect.ValueOf(sent), root, map[string]string{}), fieldsOf(reflect.ValueOf(got), root, map[string]string{})
		for path, value := range want {
			if back[path] != value {
				t.Errorf("%s was sent as %q and came back as %q", path, value, back[path])
			}
			tried[path] = tried[path] || value != ""
		}
	}
	compare("entry", sent, got)
	for i := range samples {
		compare("command", samples[i], commands[i])
	}
	tried["command.machine"] = tried["command.machine.ops"]
	for _, path := range slices.Sorted(maps.Keys(tried)) {
		if !tried[path] && !strings.HasPrefix(path, "member") {
			t.Errorf("no sample sets %s: encode it and set it in one, or list it in staysHome", path)
		}
	}
}

func TestLargeEntriesAreCompressed(t *testing.T) {
	var sent []*command
	var plain []byte
	for len(plain) < minCompressed {
		for _, c := range sampleCommands(t) {
			sent, plain = append(sent, c), appendCommand(plain, c)
		}
	}
	data, got := sampleEntry().append(nil, sent), new(entry)
	err := got.parse(data)
	commands, readErr := got.readCommands()
	var back []byte
	for _, c := range commands {
		back = appendCommand(back, c)
	}
	if err = errors.Join(err, readErr); err != nil || !slices.Equal(back, plain) || len(data) > len(plain)/2 {
		t.Fatalf("%d bytes travelled as %d and came back as %d: %v", len(plain), len(data), len(back), err)
	}
	got.encoded = got.encoded[:len(got.encoded)-1]
	if _, err := got.readCommands(); !errors.Is(err, errMalformed) {
		t.Fatalf("an entry that was cut short gave %v", err)
	}
}

func TestCodecTellsZeroFromAbsent(t *testing.T) {
	c := sampleCommands(t)[4]
	c.expectedSeq, c.machine.ops[0].ExpectedState, c.machine.ops[0].ExpectedOffset = new(uint64(0)), new(""), new(uint64(0))
	got, err := readCommands(appendCommand(nil, c))
	if err != nil || got[0].expectedSeq == nil || got[0].machine.ops[0].ExpectedState == nil || got[0].machine.ops[0].ExpectedOffset == nil {
		t.Fatalf("a condition was lost: %v", err)
	}
}

func messageOf(e *entry, commands ...*command) []byte {
	return e.append((&part{node: "n", number: 1, attempt: 1, count: 1}).append(nil), commands)
}

func decodeMessage(message []byte) ([]*command, error) {
	p, data, err := parsePart(message)
	if err != nil {
		return nil, err
	}
	e, err := new(assembler).add(1, p, data)
	if e == nil || err != nil {
		return nil, err
	}
	return e.readCommands()
}

func TestCodecAsksForANewerBuildAtWhatItDoesNotKnow(t *testing.T) {
	changed := func(sample int, change func(*command)) []byte {
		c := sampleCommands(t)[sample]
		change(c)
		return messageOf(sampleEntry(), c)
	}
	whole := messageOf(sampleEntry(), sampleCommands(t)[1])
	withByte := func(at int, value byte) []byte { return slices.Replace(slices.Clone(whole), at, at+1, value) }
	for name, message := range map[string][]byte{
		"format":          withByte(0, entryFormat+1),
		"kind of message": withByte(1, messagePadding+1),
		"flag":            withByte(len((&part{node: "n"}).append(nil)), 1<<5),
		"tag":             append(withByte(len(whole)-1, tagHandoff+1), tagEnd),
		"kind":            changed(1, func(c *command) { c.record.Kind = 200 }),
		"member's kind":   changed(0, func(c *command) { c.members[1].record.Kind = 200 }),
		"cursor rule":     changed(0, func(c *command) { c.cursorRule++ }),
		"run rule":        changed(0, func(c *command) { c.runRule++ }),
		"marker rule":     changed(0, func(c *command) { c.markerRule++ }),
		"table":           changed(0, func(c *command) { c.pins[0].Table++ }),
		"action":          changed(4, func(c *command) { c.machine.ops[0].Action = GetInstance + 1 }),
		"definition":      changed(2, func(c *command) { c.machine.ops[0].Data = []byte(`{"states":7}`) }),
	} {
		if _, err := decodeMessage(message); err == nil || !strings.Contains(err.Error(), "newer annal") {
			t.Errorf("an unknown %s gave %v", name, err)
		}
	}
}

func TestCodecRefusesACommandThatIsCutShort(t *testing.T) {
	for _, c := range sampleCommands(t) {
		encoded := appendCommand(nil, c)
		for size := 1; size < len(encoded); size++ {
			if _, err := readCommands(encoded[:size]); err == nil {
				t.Fatalf("%d of a command's %d bytes passed for a whole one", size, len(encoded))
			}
		}
	}
}

// The queue's bound is all that keeps an entry under maxEntrySize, past which it would be sent for ever.
func TestCodecSizeOfACommandCoversWhatTravels(t *testing.T) {
	b, err := Open(t.Context(), t.TempDir(), Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer b.Close()
	long := strings.Repeat("x", 64<<10)
	s, err := b.Attach(Peer{Principal: Principal{ID: "ann", Publish: slices.Repeat([]string{long[:200]}, 300)}})
	if err != nil {
		t.Fatal(err)
	}
	b.node = new(node)
	work, err := s.prepareOps([]MachineOp{{Action: GetInstance, Instance: "i", Machine: long, Event: long, ExpectedState: &long}})
	if b.node = nil; err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]*command{"a machine's work": {machine: work}, "a handoff": {handoff: []byte(long)}} {
		if encoded := len(appendCommand(nil, c)); encoded > c.size()+256 {
			t.Errorf("%s counts as %d bytes and travels as %d", name, c.size(), encoded)
		}
	}
}

func FuzzStreamMessage(f *testing.F) {
	for _, c := range sampleCommands(f) {
		f.Add(messageOf(sampleEntry(), c))
	}
	encode := func(commands []*command) (encoded []byte) {
		for _, c := range commands {
			encoded = appendCommand(encoded, c)
		}
		return encoded
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		commands, err := decodeMessage(message)
		if err != nil {
			return
		}
		first := encode(commands)
		again, err := readCommands(first)
		if err != nil || !bytes.Equal(encode(again), first) {
			t.Fatalf("what was read does not survive being sent again: %v", err)
		}
	})
}

type streamed struct {
	part
	data []byte
}

// drawStream interleaves three nodes' entries with cuts, padding, abandoned attempts and late copies.
// Each entry's change names it.
func drawStream(rng *rand.Rand) (stream []streamed) {
	var attempt uint64
	numbers, unsent := map[string]uint64{}, map[string][]streamed{}
	for len(stream) < 80 {
		node, roll := string(rune('a'+rng.IntN(3))), rng.IntN(20)
		switch {
		case roll == 0:
			stream = append(stream, streamed{part: part{kind: messagePadding, node: node, count: 1}})
		case roll < 3 && len(stream) > 0:
			stream = append(stream, stream[len(stream)-1-rng.IntN(min(len(stream), 8))])
		case roll > 3 && len(unsent[node]) > 0:
			stream, unsent[node] = append(stream, unsent[node][0]), unsent[node][1:]
		default:
			if attempt++; len(unsent[node]) == 0 {
				numbers[node]++
			}
			e := entry{version: attempt, changes: []sharedChange{{key: fmt.Sprint(node, numbers[node]), value: strings.Repeat(fmt.Sprint(attempt), 20)}}}
			data := e.append(nil, nil)
			pieces := slices.Collect(slices.Chunk(data, len(data)/(1+rng.IntN(4))+1))
			p := part{node: node, number: numbers[node], attempt: attempt, count: uint64(len(pieces))}
			if unsent[node] = nil; p.count == 1 && rng.IntN(4) == 0 {
				p.kind = messageCut
			}
			for _, piece := range pieces {
				unsent[node] = append(unsent[node], streamed{p, piece})
				p.index++
			}
		}
	}
	return stream
}

func TestAssemblerGivesTheSameEntriesAfterARestart(t *testing.T) {
	var joined, reachedBack, cuts int
	for seed := range uint64(200) {
		stream := drawStream(rand.New(rand.NewPCG(seed, 0)))
		read := func(from, after uint64) (entries []*entry) {
			var a assembler
			for seq := from; seq <= uint64(len(stream)); seq++ {
				e, err := a.add(seq, stream[seq-1].part, stream[seq-1].data)
				if err != nil {
					t.Fatalf("seed %d, message %d: %v", seed, seq, err)
				}
				if e != nil && seq > after {
					entries = append(entries, e)
				}
			}
			return entries
		}
		all := read(1, 0)
		for i, e := range all {
			if want := (sharedChange{key: fmt.Sprint(e.node, e.number), value: strings.Repeat(fmt.Sprint(e.version), 20)}); e.changes[0] != want {
				t.Fatalf("seed %d: the entry at %d has %v, not %v", seed, e.seq, e.changes, want)
			}
			if again := read(e.resume, e.seq); !slices.EqualFunc(again, all[i+1:], func(a, b *entry) bool { return reflect.DeepEqual(a, b) }) {
				t.Fatalf("seed %d: a restart after message %d, from %d, gives other entries", seed, e.seq, e.resume)
			}
			if e.cut {
				if cuts++; slices.ContainsFunc(all[i:], func(later *entry) bool { return later.resume < e.seq }) {
					t.Fatalf("seed %d: a node would need what is before the cut at %d", seed, e.seq)
				}
			}
			joined, reachedBack = joined+int(min(stream[e.seq-1].count-1, 1)), reachedBack+int(min(e.seq-e.resume, 1))
		}
	}
	if min(joined, reachedBack, cuts) == 0 {
		t.Fatalf("%d entries had parts, %d restarts reached back and there were %d cuts; each must occur", joined, reachedBack, cuts)
	}
}
