package broker_test

import (
	"bytes"
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"
	"pgregory.net/rapid"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/wal"
)

func untilID(id ulid.ULID) broker.RestoreOptions { return broker.RestoreOptions{UntilID: &id} }

// checkOnFiles is rapid.Check with fewer cases, since each waits for real fsyncs. -rapid.checks overrides it.
func checkOnFiles(t *testing.T, property func(*rapid.T)) {
	if checks := flag.Lookup("rapid.checks"); checks.Value.String() == checks.DefValue {
		_ = checks.Value.Set("40")
		defer func() { _ = checks.Value.Set(checks.DefValue) }()
	}
	rapid.Check(t, property)
}

func TestRestoreOfAnEmptyLog(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{})
	other, _ := r.restored(r.backUp(), broker.RestoreOptions{})
	if receipt := other.as("ada").say("a", "first"); receipt.Seq != 1 {
		t.Errorf("got seq %d, want 1", receipt.Seq)
	}
}

func TestRestoreUntil(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{})
	ada, began := r.as("ada"), r.clock.now()
	one := ada.say("a", "one")
	r.clock.advance(time.Second)
	batch, err := ada.PublishBatch(r.ctx, broker.Batch{Messages: []broker.Publish{textMessage("a", "two"), textMessage("b", "x"), textMessage("a", "three")}})
	r.must(err)
	ada.say("a", "four")
	task, err := ada.Start(r.ctx, broker.Task{Handler: broker.Handler{Agent: "bot"}, Chat: "talk", Payload: textMessage("", "hi").Payload})
	r.must(err)
	r.clock.advance(time.Second)
	ada.say("a", "five")
	archive := r.backUp()

	for name, c := range map[string]struct {
		until broker.RestoreOptions
		want  string
		talk  int
	}{
		"record":         {untilID(one.ID), "one", 0},
		"in a batch":     {untilID(batch[0].ID), "one two three", 0},
		"end of a batch": {untilID(batch[2].ID), "one two three", 0},
		"task":           {untilID(task.ID), "one two three four", 1},
		"just before":    {broker.RestoreOptions{UntilTime: new(began.Add(999 * time.Millisecond))}, "one", 0},
		"exact time":     {broker.RestoreOptions{UntilTime: new(began.Add(time.Second))}, "one two three four", 1},
		"future":         {broker.RestoreOptions{UntilTime: new(began.Add(time.Hour))}, "one two three four five", 1},
	} {
		t.Run(name, func(t *testing.T) {
			other, report := r.restored(archive, c.until)
			root := other.as("root")
			wantTexts(t, root.everything("a"), strings.Fields(c.want)...)
			if got := len(root.everything("talk")); got != c.talk {
				t.Errorf("the run's chat has %d messages, want %d", got, c.talk)
			}
			notes := root.audit(broker.LogFilter{Kind: "recover"})
			if len(notes) != 1 || notes[0].Position != wal.Position(report.CutID)+1 || !bytes.Contains(notes[0].Payload.Data, []byte(report.BackupHead)) {
				t.Errorf("got %+v, want one note directly after the cut", notes)
			}
		})
	}

	changed, beyond := one.ID, wal.NextID(ada.say("a", "six").ID, r.clock.now(), 0)
	changed[15]++
	for cause, until := range map[string]broker.RestoreOptions{
		"before the oldest record":          {UntilTime: new(began.Add(-time.Millisecond))},
		"has no record " + changed.String(): untilID(changed),
		"has no record " + beyond.String():  untilID(beyond),
	} {
		_, err := broker.Restore(r.ctx, bytes.NewReader(archive), t.TempDir(), until)
		wantFailure(t, err, cause)
	}
}

func TestRestoreKeepsAChannelsErasureWithItsTrim(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{})
	r.as("ada").fill("a", 3)
	erased, err := r.as("root").Erase(r.ctx, broker.Erasure{Channel: "a"})
	r.must(err)
	other, report := r.restored(r.backUp(), untilID(erased.ID))
	if page := other.as("root").page("a", broker.Range{}); wal.Position(report.CutID) != wal.Position(erased.ID)+1 || len(page.Messages) > 0 || page.Gap == nil {
		t.Errorf("got %+v and the page %+v, want the cut after the trim, and a gap", report, page)
	}
}

func TestRestoreUndoesWhatLeftTheKeptPartAlone(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{Retention: briefRetention})
	last := r.as("ada").say("a", "kept")
	r.as("bob").fill("brief", 10)
	_, err := r.as("root").Erase(r.ctx, broker.Erasure{Principal: "bob"})
	r.must(err)
	r.must(r.Sweep(r.ctx))
	other, report := r.restored(r.backUp(), untilID(last.ID))
	if !strings.HasPrefix(report.Head, fmt.Sprint(wal.Position(last.ID)+1, ":")) || report.Trims+report.Erasures > 0 {
		t.Errorf("got %+v, want only the note after the cut", report)
	}
	wantTexts(t, other.as("root").everything("a"), "kept")
}

func TestRestoreKeepsWhatRemovedSegmentsDecided(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{Retention: briefRetention, ActivityAge: time.Minute})
	ada := r.as("ada")
	first := ada.say("brief", "gone")
	r.must(ada.Revoke(r.ctx, "eve"))
	for range 20 {
		ada.say("brief", strings.Repeat("x", 300))
	}
	cut := ada.say("a", "kept")
	r.clock.advance(time.Hour)
	r.must(r.Sweep(r.ctx))
	archive := r.backUp()
	other, _ := r.restored(archive, untilID(cut.ID))
	_, err := other.Attach(adminPeer("eve"))
	wantRefusal(t, err, broker.Revoked)
	_, err = broker.Restore(r.ctx, bytes.NewReader(archive), t.TempDir(), untilID(first.ID))
	wantFailure(t, err, "before the oldest record")
}

func TestCursorFromBeyondTheCutIsReset(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{})
	sent := r.as("ada").fill("a", 10)
	other, _ := r.restored(r.backUp(), untilID(sent[3].ID))
	check := func(when string) {
		root := other.as("root")
		for i, receipt := range sent {
			_, err := root.History("a", broker.Range{After: &receipt.ID})
			if reset := root.follow(broker.Subscribe{Channel: "a", After: &receipt.ID}).Reset(); broker.Reset.Is(err) != (i > 3) || reset != (i > 3) {
				t.Fatalf("%s, cursor %d got %v from history and reset %v from subscribe", when, i, err, reset)
			}
		}
	}
	check("at once")
	other.as("ada").fill("brief", 40)
	check("once the log has grown")
	other.opts.Retention, other.opts.ActivityAge, other.opts.Now = briefRetention, time.Minute, func() time.Time { return time.Now().Add(48 * time.Hour) }
	other.restart()
	other.must(other.Sweep(other.ctx))
	if other.verifiedAt("").Expired < 40 {
		t.Fatal("retention did not reach the cursors' positions")
	}
	check("once the new records have expired")
}

// Whatever retention and erasure did after the cut, a restored channel is a gap and then
// every message up to the cut, and the only blank ones are those that were erased.
func TestRestoreAgainstAModel(t *testing.T) {
	type message struct {
		broker.Receipt
		channel, author, text string
		erased                bool
	}
	channels, authors := []string{"brief", "a", "b"}, []string{"ada", "bob"}
	checkOnFiles(t, func(t *rapid.T) {
		r := folderRig(t, broker.Options{Retention: briefRetention, ActivityAge: time.Minute})
		var sent []*message
		for step := range rapid.IntRange(1, 40).Draw(t, "steps") {
			r.clock.advance(20 * time.Second)
			channel, author := rapid.SampledFrom(channels).Draw(t, "channel"), rapid.SampledFrom(authors).Draw(t, "author")
			var what broker.Erasure
			switch action := rapid.IntRange(0, 15).Draw(t, "action"); {
			case action < 10 || len(sent) == 0:
				text := fmt.Sprintf("<text %d>%s", step, strings.Repeat(".", 200))
				sent = append(sent, &message{Receipt: r.as(author).say(channel, text), channel: channel, author: author, text: text})
				continue
			case action < 13:
				r.must(r.Sweep(r.ctx))
				continue
			case action == 13:
				m := rapid.SampledFrom(sent).Draw(t, "message")
				what = broker.Erasure{Channel: m.channel, Message: &m.ID}
			case action == 14:
				what.Principal = author
			default:
				what.Channel = channel
			}
			_, err := r.as("root").Erase(r.ctx, what)
			r.must(err)
			for _, m := range sent {
				m.erased = m.erased || m.author == what.Principal || m.channel == what.Channel && (what.Message == nil || *what.Message == m.ID)
			}
		}
		cut, archive := rapid.SampledFrom(sent).Draw(t, "cut").ID, r.backUp()
		if _, err := broker.Restore(r.ctx, bytes.NewReader(archive), r.dir+".probe", untilID(cut)); err != nil {
			wantFailure(t, err, "before the oldest record")
			for _, m := range sent {
				if m.ID.Compare(cut) <= 0 && m.Seq >= r.as("root").info(m.channel).FirstSeq {
					t.Fatalf("%v, but %s is held", err, m.ID)
				}
			}
			return
		}
		other, report := r.restored(archive, untilID(cut))
		root := other.as("root")
		for _, channel := range channels {
			info, got, live := root.info(channel), root.everything(channel), r.as("root").info(channel)
			page := root.page(channel, broker.Range{After: new(ulid.ULID)})
			if info.FirstSeq > 1 && (page.Gap == nil || info.FirstSeq > live.FirstSeq) {
				t.Fatalf("%s begins at %d with the gap %v; before the restore it began at %d", channel, info.FirstSeq, page.Gap, live.FirstSeq)
			}
			size, unread := 0, uint64(0)
			for _, m := range sent {
				if m.channel != channel || m.ID.Compare(report.CutID) > 0 || m.Seq < info.FirstSeq {
					continue
				}
				if len(got) == 0 || got[0].ID != m.ID || got[0].Deleted != m.erased || !m.erased && string(got[0].Payload.Data) != m.text {
					t.Fatalf("%s has a hole or a wrong message at %+v: %v", channel, m, textsOf(got))
				}
				if got, size = got[1:], size+len(m.text); !m.erased {
					unread++
				}
			}
			count, err := root.Unread(channel)
			if r.must(err); len(got) > 0 || info.Bytes != uint64(size) || count.Unread != unread {
				t.Fatalf("%s has %d extra messages, %d bytes and %d unread; want 0, %d and %d", channel, len(got), info.Bytes, count.Unread, size, unread)
			}
		}
		other.opts.Retention = briefRetention
		other.rebuild()
		other.as("ada").fill("brief", 5)
		other.must(other.Sweep(other.ctx))
		other.verifiedAt("")
	})
}
