package broker_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
)

func editOf(channel string, id ulid.ULID, text string) broker.Change {
	return broker.Change{Publish: textMessage(channel, text), Target: id}
}

func deletionOf(channel string, id ulid.ULID) broker.Change {
	return broker.Change{Publish: broker.Publish{Channel: channel}, Target: id, Delete: true}
}

func (a actor) change(c broker.Change) broker.Receipt {
	a.rig.t.Helper()
	receipt, err := a.Change(a.rig.ctx, c)
	a.rig.must(err)
	return receipt
}

// shownOf describes messages as a client would read their envelopes, such as
// "3 edit of 1: new" or "1 deleted erased: ".
func shownOf(messages []*broker.Message) []string {
	return pluck(messages, func(m *broker.Message) string {
		var e struct {
			Payload  struct{ Data string }
			Metadata struct {
				Seq             uint64
				Change          string
				Deleted, Erased bool
				TargetSeq       uint64 `json:"target_seq"`
				EditID          string `json:"edit_id"`
			}
		}
		if err := json.Unmarshal(m.AppendEnvelope(nil), &e); err != nil {
			return err.Error()
		}
		meta := e.Metadata
		return describeShown(meta.Seq, meta.Change, meta.TargetSeq, meta.EditID != "", meta.Deleted, meta.Erased, e.Payload.Data)
	})
}

func describeShown(seq uint64, change string, target uint64, edited, deleted, erased bool, text string) string {
	shown := fmt.Sprint(seq)
	if change != "" {
		shown += fmt.Sprintf(" %s of %d", change, target)
	}
	if change == "delete" { // it has no content to withhold
		return shown
	}
	for i, set := range []bool{edited, deleted, erased} {
		if set {
			shown += []string{" edited", " deleted", " erased"}[i]
		}
	}
	return shown + ": " + text
}

func wantShown(t tester, messages []*broker.Message, want ...string) {
	t.Helper()
	wantSame(t, "shown", shownOf(messages), want)
}

// replayOf is all that a new subscription gets from the start of the log.
func (r *rig) replayOf(name string) broker.Delivery {
	r.t.Helper()
	reader := r.as("reader")
	defer reader.Close("normal")
	return reader.pull(broker.Subscribe{Channel: name, After: new(ulid.ULID)}).drain()
}

// acrossRestarts runs check now, after a restart and after the index is rebuilt.
func (r *rig) acrossRestarts(check func()) {
	check()
	r.restart()
	check()
	r.rebuild()
	check()
}

func TestChangesMadeWhileAwayArriveAsEventsAndShowInPlace(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ada := r.user("ada")
	sent := ada.fill("chat.a", 3)
	ada.change(editOf("chat.a", sent[0].ID, "uno"))
	ada.change(editOf("chat.a", sent[1].ID, "dos"))
	r.as("root").change(editOf("chat.a", sent[0].ID, "eins"))
	ada.change(deletionOf("chat.a", sent[1].ID))
	r.acrossRestarts(func() {
		for _, name := range []string{"chat.a", "chat.*"} {
			resumed := r.user("bob").pull(broker.Subscribe{Channel: name, After: &sent[2].ID}).drain()
			wantShown(t, resumed.Messages, "4 edit of 1: uno", "5 edit of 2 deleted: ", "6 edit of 1: eins", "7 delete of 2")
		}
		wantShown(t, r.user("bob").everything("chat.a"), "1 edited: eins", "2 deleted: ", "3: 3")
		var versions []string
		for _, record := range r.as("root").audit(broker.LogFilter{Channel: "chat.a"}) {
			if record.Seq > 0 {
				versions = append(versions, string(record.Payload.Data))
			}
		}
		wantSame(t, "audit", versions, []string{"1", "2", "3", "uno", "dos", "eins", ""})
	})
}

func TestBadChangeIsRefusedAndNothingStored(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ada := r.user("ada")
	kept, gone, elsewhere := ada.say("a", "kept").ID, ada.say("a", "gone").ID, ada.say("b", "elsewhere").ID
	edit, deletion := ada.change(editOf("a", kept, "edited")), ada.change(deletionOf("a", gone))
	forged, stale := kept, editOf("a", kept, "late")
	forged[6]++
	stale.ExpectedSeq = new(uint64(2))
	for _, c := range []struct {
		by     string
		change broker.Change
		want   broker.Reason
	}{
		{"bob", editOf("a", kept, "mine"), broker.Forbidden},
		{"bob", deletionOf("a", kept), broker.Forbidden},
		{"bob", deletionOf("a", gone), broker.Forbidden},
		{"ada", editOf("a", gone, "back"), broker.NotFound},
		{"ada", editOf("a", elsewhere, ""), broker.NotFound},
		{"ada", editOf("a", edit.ID, ""), broker.NotFound},
		{"ada", deletionOf("a", deletion.ID), broker.NotFound},
		{"ada", deletionOf("a", forged), broker.NotFound},
		{"ada", deletionOf("a", ulid.ULID{}), broker.NotFound},
		{"ada", stale, broker.SeqConflict},
	} {
		_, err := r.user(c.by).Change(r.ctx, c.change)
		wantRefusal(t, err, c.want)
	}
	if again := ada.change(deletionOf("a", gone)); again != asDuplicate(deletion) {
		t.Fatalf("deleting again gave %+v; want the duplicate of %+v", again, deletion)
	}
	wantShown(t, r.replayOf("a").Messages, "1 edited: edited", "2 deleted: ", "3 edit of 1: edited", "4 delete of 2")
}

func TestResentEditDoesNotUndoALaterOne(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	sent := r.user("ada").fill("a", 2)
	keyed := editOf("a", sent[0].ID, "first")
	keyed.IdempotencyKey = "k"
	first := r.user("ada").change(keyed)
	r.user("ada").change(editOf("a", sent[0].ID, "second"))
	r.acrossRestarts(func() {
		if again := r.user("ada").change(keyed); again != asDuplicate(first) {
			t.Fatalf("got %+v; want the duplicate of %+v", again, first)
		}
		other := keyed
		other.Target = sent[1].ID
		_, err := r.user("ada").Change(r.ctx, other)
		wantRefusal(t, err, broker.KeyReused)
		wantShown(t, r.user("ada").everything("a"), "1 edited: second", "2: 2")
	})
}

func TestDeletionWithholdsMetadataToo(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ada, p := r.user("ada"), textMessage("a", "text")
	p.Metadata = []byte(`{"link":"private"}`)
	edit := editOf("a", ada.publish(p).ID, "new")
	edit.Metadata = p.Metadata
	ada.change(edit)
	ada.change(deletionOf("a", edit.Target))
	if page := string(ada.page("a", broker.Range{Changes: true}).AppendJSON(nil)); strings.Contains(page, "private") || strings.Count(page, `"deleted":true`) != 2 {
		t.Fatalf("got %s", page)
	}
}

func TestEditOfAnExpiredMessageIsWithheld(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{Retention: []broker.RetentionRule{{Pattern: "*", MaxAge: time.Hour}}})
	id := r.user("ada").say("chat.a", "old").ID
	r.clock.advance(2 * time.Hour)
	r.user("ada").change(editOf("chat.a", id, "old, corrected"))
	r.must(r.Sweep(r.ctx))
	r.acrossRestarts(func() {
		wantShown(t, r.replayOf("chat.a").Messages, "2 edit of 1 deleted: ")
		wantShown(t, r.replayOf("chat.*").Messages, "2 edit of 1 deleted: ")
	})
}
