package broker_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/oklog/ulid/v2"
	"pgregory.net/rapid"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/wal"
)

// storedEntry is where a record is on disk, read by the layout in docs/storage.md.
type storedEntry struct {
	path              string
	frame, start, end int
}

// storedEntries lists a whole log's entries, oldest first.
func (r *rig) storedEntries() (entries []storedEntry) {
	for _, path := range r.segmentPaths() {
		data, err := os.ReadFile(path)
		r.must(err)
		for at := 68; at+56 < len(data) && bytes.Equal(data[at:at+4], data[12:16]); {
			frame := at
			at += 56
			for range binary.LittleEndian.Uint32(data[frame+8:]) {
				length, n := binary.Uvarint(data[at+4:])
				entries = append(entries, storedEntry{path, frame, at, at + 4 + n + int(length)})
				at += 4 + n + int(length)
			}
		}
	}
	return entries
}

func (r *rig) segmentPaths() []string {
	paths, err := filepath.Glob(filepath.Join(r.dir, "wal", "*.wal"))
	r.must(err)
	return paths
}

func (r *rig) editFile(path string, edit func([]byte) []byte) {
	data, err := os.ReadFile(path)
	r.must(err)
	r.must(os.WriteFile(path, edit(data), 0o600))
}

func (r *rig) spoil(e storedEntry) {
	r.editFile(e.path, func(data []byte) []byte { data[e.end-1] ^= 1; return data })
}

func (r *rig) repair(opts broker.RepairOptions) broker.Repaired {
	r.t.Helper()
	opts.FS = realFiles
	report, err := broker.Repair(r.ctx, r.dir, opts)
	if r.must(err); report.Original != "" { // it has left its cluster
		r.dismissWitness()
	}
	return report
}

func (r *rig) harm(t *rapid.T) {
	paths := r.segmentPaths()
	path := rapid.SampledFrom(paths).Draw(t, "file")
	how := rapid.SampledFrom([]string{"flip", "flip", "zero", "noise", "header", "trailer", "cut", "remove"}).Draw(t, "how")
	if how == "remove" && len(paths) > 1 {
		r.must(os.Remove(path))
		return
	}
	r.editFile(path, func(data []byte) []byte {
		if len(data) == 0 {
			return data
		}
		at := int(rapid.Uint32().Draw(t, "at")*2654435761>>8) % len(data) // spread evenly
		span := data[at:min(at+rapid.IntRange(1, 600).Draw(t, "span"), len(data))]
		switch how {
		case "zero":
			clear(span)
		case "noise":
			for i := range span {
				span[i] ^= byte(i*i*31+at) | 1
			}
		case "header":
			clear(data[:len(span)])
		case "trailer":
			data[len(data)-1-at%min(12, len(data))] ^= 1
		case "cut":
			return data[:at]
		default:
			data[at] ^= 1 << (len(span) % 8)
		}
		return data
	})
}

// A record is lost if its own bytes changed, or those of another in its batch, and otherwise kept.
func TestRepairAgainstAModel(t *testing.T) {
	oneNodeOnly(t, "a damaged node is replaced, not repaired")
	type message struct {
		broker.Receipt
		channel, text string
		batch         int
	}
	channels := []string{"a", "b", "c"}
	checkOnFiles(t, func(t *rapid.T) {
		r := folderRig(t, broker.Options{})
		var sent []message // one for each position
		for step := range rapid.IntRange(4, 24).Draw(t, "steps") {
			var batch broker.Batch
			for i := range rapid.IntRange(1, 4).Draw(t, "size") {
				batch.Messages = append(batch.Messages, textMessage(rapid.SampledFrom(channels).Draw(t, "channel"), fmt.Sprint(step, "/", i, strings.Repeat(".", step*7))))
			}
			receipts, err := r.as("ada").PublishBatch(r.ctx, batch)
			r.must(err)
			for i, p := range batch.Messages {
				sent = append(sent, message{receipts[i], p.Channel, string(p.Payload.Data), step})
			}
		}
		r.must(r.Close())
		entries, whole, head := r.storedEntries(), folderContent(t, r.dir), r.verifiedAt("").Head
		for range rapid.IntRange(1, 3).Draw(t, "harms") {
			r.harm(t)
		}
		indexed := rapid.Bool().Draw(t, "indexed")
		if !indexed {
			r.must(os.WriteFile(filepath.Join(r.dir, "index.db"), []byte("no index"), 0o600))
		}
		harmed, broken := folderContent(t, r.dir), map[int]bool{}
		for i, e := range entries {
			name := strings.TrimPrefix(e.path, r.dir)
			if now := harmed[name]; len(now) < e.end || now[e.start:e.end] != whole[name][e.start:e.end] {
				broken[sent[i].batch] = true
			}
		}

		planned := r.repair(broker.RepairOptions{DryRun: true})
		if !maps.Equal(folderContent(t, r.dir), harmed) {
			t.Fatalf("a dry run changed the folder")
		}
		report := r.repair(broker.RepairOptions{})
		if report.Fault != "" {
			original := folderContent(t, report.Original)
			if delete(original, string(filepath.Separator)+"repair.json"); !maps.Equal(original, harmed) {
				t.Fatalf("%s is not the original", report.Original)
			}
		}
		var wantLost, gotLost []uint64
		var wantMissing, gotMissing []string
		kept, lastKept := map[string][]string{}, map[string]uint64{}
		for _, m := range sent {
			if !broken[m.batch] {
				kept[m.channel], lastKept[m.channel] = append(kept[m.channel], fmt.Sprint(m.ID, m.Seq, m.text)), m.Seq
			}
		}
		for _, loss := range report.Lost {
			for position := loss.First; position <= loss.Last; position++ {
				gotLost = append(gotLost, position)
			}
			var after, before ulid.ULID
			for i, m := range sent {
				if !broken[m.batch] && uint64(i) < loss.First {
					after = m.ID
				} else if !broken[m.batch] && before.IsZero() {
					before = m.ID
				}
			}
			for want, got := range map[*ulid.ULID]*broker.Neighbour{&after: loss.After, &before: loss.Before} {
				if (got == nil) != want.IsZero() || got != nil && got.ID != *want {
					t.Fatalf("%+v has the neighbour %v, want %s", loss, got, want)
				}
			}
		}
		for _, m := range report.Missing {
			for seq := m.First; seq <= m.Last; seq++ {
				gotMissing = append(gotMissing, fmt.Sprint(m.Channel, seq))
			}
		}
		for i, m := range sent {
			if name := fmt.Sprint(m.channel, m.Seq); broken[m.batch] {
				if wantLost = append(wantLost, uint64(i+1)); indexed || m.Seq < lastKept[m.channel] || slices.Contains(gotMissing, name) {
					wantMissing = append(wantMissing, name)
				}
			}
		}
		wantSame(t, "lost positions", gotLost, wantLost)
		wantSame(t, "missing seqs", slices.Sorted(slices.Values(gotMissing)), slices.Sorted(slices.Values(wantMissing)))
		if len(report.Tampered) > 0 || report.Unattributed != (!indexed && len(broken) > 0) || report.OldHead != "" && report.OldHead != head ||
			report.Kept != uint64(len(sent)-len(wantLost)) || planned.LostRecords != report.LostRecords || !slices.Equal(planned.Missing, report.Missing) {
			t.Fatalf("got %+v after the dry run %+v", report, planned)
		}

		if r.verifiedAt(report.Head); len(broken) == 0 {
			r.verifiedAt(head)
		}
		r.start()
		for _, channel := range channels {
			got := pluck(r.as("root").everything(channel), func(m *broker.Message) string { return fmt.Sprint(m.ID, m.Seq, string(m.Payload.Data)) })
			wantSame(t, channel, got, kept[channel])
			next := r.as("bob").say(channel, "next")
			if indexed && slices.ContainsFunc(sent, func(m message) bool { return m.channel == channel && m.Seq >= next.Seq }) {
				t.Fatalf("seq %d of %s was given twice", next.Seq, channel)
			}
		}
		_, err := r.as("root").Erase(r.ctx, broker.Erasure{Principal: "ada"})
		r.must(err)
		r.verifiedAt(report.Head)
		_, err = broker.VerifyBackup(r.ctx, bytes.NewReader(r.backUp()))
		r.must(err)
	})
}

func damagedRig(t *testing.T) (r *rig, want []string) {
	r = folderRig(t, broker.Options{})
	for i := range 30 {
		want = append(want, fmt.Sprint(i, strings.Repeat(".", 50)))
		r.as("ada").say("a", want[i])
	}
	r.must(r.Close())
	r.spoil(r.storedEntries()[0])
	return r, want[1:]
}

func TestRepairOnlyWhereItIsNeededAndSafe(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{})
	r.as("ada").fill("a", 50)
	if _, err := broker.Repair(r.ctx, r.dir, broker.RepairOptions{}); !errors.Is(err, wal.ErrLocked) {
		t.Fatalf("beside a server got %v", err)
	}
	r.must(r.Close())
	before := folderContent(t, filepath.Dir(r.dir))
	if report := r.repair(broker.RepairOptions{}); report.Fault != "" || !maps.Equal(before, folderContent(t, filepath.Dir(r.dir))) {
		t.Fatalf("a whole log was changed: %+v", report)
	}
	_, err := broker.Repair(r.ctx, t.TempDir(), broker.RepairOptions{})
	wantFailure(t, err, "not a data folder")

	r, _ = damagedRig(t)
	before = folderContent(t, filepath.Dir(r.dir))
	for keep, cause := range map[string]string{filepath.Join(r.dir, "old"): "inside the data folder", t.TempDir(): "exists"} {
		_, err = broker.Repair(r.ctx, r.dir, broker.RepairOptions{Keep: keep})
		if wantFailure(t, err, cause); !maps.Equal(before, folderContent(t, filepath.Dir(r.dir))) {
			t.Fatal("a refused repair changed files")
		}
	}
}

// dyingDisk changes nothing after a number of changes, as if its process were killed.
type dyingDisk struct {
	wal.FS
	left *int
}

var errDied = errors.New("died")

func (d dyingDisk) step(do func() error) error {
	if *d.left--; *d.left < 0 {
		return errDied
	}
	return do()
}

func (d dyingDisk) Rename(from, to string) error {
	return d.step(func() error { return d.FS.Rename(from, to) })
}
func (d dyingDisk) Remove(name string) error {
	return d.step(func() error { return d.FS.Remove(name) })
}

func (d dyingDisk) OpenFile(name string, flag int) (f wal.File, err error) {
	if flag == os.O_RDONLY {
		return d.FS.OpenFile(name, flag)
	}
	return f, d.step(func() error { f, err = d.FS.OpenFile(name, flag); return err })
}

func TestRepairKilledAtEveryStep(t *testing.T) {
	t.Parallel()
	oneNodeOnly(t, "a damaged node is replaced, not repaired")
	for steps := 0; ; steps++ {
		r, want := damagedRig(t)
		if steps%2 == 1 { // an old file that no new one replaces
			r.must(os.WriteFile(filepath.Join(r.dir, "wal", ulid.ULID{0, 1}.String()+".wal"), nil, 0o600))
		}
		before, left := folderContent(t, r.dir), steps
		_, err := broker.Repair(r.ctx, r.dir, broker.RepairOptions{FS: dyingDisk{realFiles, &left}})
		if err != nil {
			wantFailure(t, err, errDied.Error())
			now := folderContent(t, r.dir)
			maps.DeleteFunc(now, func(name, _ string) bool { return strings.HasSuffix(name, ".tmp") })
			if !maps.Equal(now, before) {
				_, err := broker.Open(r.ctx, r.dir, r.opts)
				wantFailure(t, err, "damaged")
			}
			report := r.repair(broker.RepairOptions{})
			original := folderContent(t, report.Original)
			if delete(original, string(filepath.Separator)+"repair.json"); report.LostRecords != 1 || report.Unattributed || !maps.Equal(original, before) {
				t.Fatalf("after %d steps, the second repair gave %+v", steps, report)
			}
		}
		r.start()
		r.verifiedAt("")
		wantTexts(t, r.as("root").everything("a"), want...)
		if notes := r.as("root").audit(broker.LogFilter{Kind: "recover"}); len(notes) != 1 {
			t.Fatalf("after %d steps the log notes %d repairs", steps, len(notes))
		}
		if r.must(r.Close()); left >= 0 {
			return
		}
	}
}

func TestRepairAmongExpiredAndErasedRecords(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{Retention: briefRetention})
	ada := r.as("ada")
	for range 6 {
		ada.fill("brief", 20)
		ada.say("a", "kept")
		r.as("bob").say("a", "secret")
	}
	_, err := ada.Erase(r.ctx, broker.Erasure{Principal: "bob"})
	r.must(errors.Join(err, r.Sweep(r.ctx)))
	want, before := textsOf(ada.everything("a")), ada.info("brief")
	trim := ada.audit(broker.LogFilter{Kind: "trim"})
	r.must(r.Close())
	whole, entries := r.verifiedAt(""), r.storedEntries()
	stub := slices.IndexFunc(entries, func(e storedEntry) bool { return e.end-e.start == 38 })
	r.editFile(entries[stub].path, func(data []byte) []byte { clear(data[:entries[stub].end]); return data })
	r.spoil(entries[len(entries)-1-int(whole.Records-trim[len(trim)-1].Position)])

	report := r.repair(broker.RepairOptions{})
	if len(report.Lost) != 2 || len(report.Missing)+len(report.Tampered) > 0 {
		t.Fatalf("got %+v, want two losses and no message among them", report)
	}
	r.start()
	wantTexts(t, r.as("root").everything("a"), want...)
	if now := r.as("root").info("brief"); now != before {
		t.Errorf("after losing its trim the channel is %+v, want %+v", now, before)
	}
}

func TestRepairAndACutSayThatTheyDetachANode(t *testing.T) {
	r := folderRig(t, broker.Options{})
	clustered := r.opts.Cluster.Stream != nil
	first := r.as("ada").say("a", "first").ID
	r.as("ada").say("a", "second")
	var backup bytes.Buffer
	r.must(r.as("root").Backup(r.ctx, &backup))
	restored, err := broker.Restore(r.ctx, &backup, filepath.Join(t.TempDir(), "cut"), broker.RestoreOptions{UntilID: &first})
	r.must(err)
	r.must(r.Close())
	r.spoil(r.storedEntries()[0])
	if repaired := r.repair(broker.RepairOptions{DryRun: true}); restored.Detached != clustered || repaired.Detached != clustered {
		t.Fatalf("the restore says %v and the repair %v, want %v", restored.Detached, repaired.Detached, clustered)
	}
}
