package cli

import (
	"strings"
	"testing"

	"github.com/annal-project/annal/internal/testserver"
)

func TestEditsAndDeletionsAreShown(t *testing.T) {
	startServer(t)
	ids := fill(t, "c", 3)
	live := piped(t, "", "sub", "c", "--durable", "d", "--count", "2")
	live.stderr.await(t, "subscribed to")
	piped(t, "new\x1b\r\n", "edit", "c", ids[0].ID).exits(exitOK).stdout.has(t, "#4")
	annal(t, "delete", "c", strings.ToLower(ids[1].ID))
	live.exits(exitOK).stdout.has(t, `#4 local edited #1: new\x1b`+"\n", "#5 local deleted #2\n")

	annal(t, "pub", "c", "next")
	annal(t, "sub", "c", "--durable", "d", "--count", "1", "--json").printed("next")
	annal(t, "delete", "c", ids[2].ID, "--erase").stdout.has(t, "erased 1 record")
	annal(t, "history", "c").stdout.has(t, "#1 local (edited): new", "#2 local (deleted)\n", "#3 local (erased)\n")
	annal(t, "history", "c", "--changes").stdout.has(t, "#5 local deleted #2\n")
	annal(t, "log", "--kind", "edit").stdout.has(t, `target_seq=1 target_id="`+ids[0].ID+`" new`)
	piped(t, "", "edit", "c", ids[1].ID, "x").exits(exitFailure).stderr.has(t, "was deleted")
	piped(t, "", "edit", "c", ids[0].ID).exits(exitUsage).stderr.has(t, "missing TEXT")
	piped(t, "", "delete", "c", "7").exits(exitUsage)
}

func TestReadAndInbox(t *testing.T) {
	startServer(t)
	t.Setenv("ANNAL_USER", "ada")
	ids := fill(t, "c", 3)
	t.Setenv("ANNAL_USER", "bo")
	annal(t, "inbox").stderr.has(t, "the inbox is empty")
	annal(t, "read", "c", ids[0].ID).stdout.has(t, "c is read up to #1; 2 unread")
	annal(t, "inbox").stdout.has(t, "     2  c ", "ada: 3")
	annal(t, "read", "c", "--json").stdout.has(t, `"read_seq":3`, `"unread":0`)
	annal(t, "read", "c", "--forget")
	annal(t, "inbox").stderr.has(t, "the inbox is empty")
	annal(t, "inbox", "*", "--json").stdout.has(t, `"unread":3`, `"data":"3"`)
}

func TestPubExpectedSeqAndAtomic(t *testing.T) {
	startServer(t)
	annal(t, "pub", "c", "1", "--expect-seq", "0")
	piped(t, "", "pub", "c", "x", "--expect-seq", "0").exits(exitFailure).stderr.has(t, "is at seq 1")
	piped(t, "x\ny\n", "pub", "c", "--expect-seq", "0").exits(exitFailure).stderr.has(t, "is at seq 1", "nothing was stored")
	for _, want := range []string{"published 2 messages to c", "2 already stored"} {
		piped(t, "2\r\r3\r", "pub", "c", "--expect-seq", "1", "--key", "k").exits(exitOK).stdout.has(t, want)
	}
	piped(t, "4\n\n{\n", "pub", "c", "--atomic", "--kind", "json").exits(exitFailure).stderr.has(t, "line 3: ", "nothing was stored")
	piped(t, strings.Repeat("x\n", 1001), "pub", "c", "--atomic").exits(exitFailure).stderr.has(t, "line 1001: ", "at most 1000")
	if rows := piped(t, "4\n\n5", "pub", "c", "--atomic", "--json").exits(exitOK).rows(); len(rows) != 2 || rows[1].Line != 3 || rows[1].Seq != 5 {
		t.Errorf("the receipts are %+v", rows)
	}
	piped(t, "6\r7\r", "pub", "c").exits(exitOK)
	wantStored(t, "c", numbers(1, 7)...)
}

func TestEraseNeedsConsent(t *testing.T) {
	startServer(t)
	fill(t, "c", 2)
	piped(t, "yes\n", "erase", "--channel", "c").exits(exitUsage).stderr.has(t, "--yes")
	piped(t, "", "erase", "--yes").exits(exitUsage)
	piped(t, "", "erase", "--yes", "--channel", "c", "--principal", "local").exits(exitUsage)
	piped(t, "", "erase", "--yes", "--channel", "c.*").exits(exitUsage)
	wantStored(t, "c", "1", "2")
	annal(t, "erase", "--channel", "c", "--yes").stdout.has(t, "erased 2 records")
	wantStored(t, "c")
	annal(t, "sweep", "--json").stdout.has(t, `"bytes_after":`)
}

func TestMembersKickRevokeAndReinstate(t *testing.T) {
	s := startServer(t, testserver.WithAuth)
	ada := s.Token(map[string]any{"sub": "ada", "subscribe": []string{"c"}})
	t.Setenv("ANNAL_TOKEN", s.Token(map[string]any{"sub": "root", "roles": []string{"admin"}}))
	follower := piped(t, "", "sub", "c", "--token", ada)
	follower.stderr.await(t, "subscribed to")
	annal(t, "members", "c").stdout.has(t, "ada\n")
	piped(t, "", "kick", "root", "--token", ada).exits(exitFailure).stderr.has(t, "only an admin")
	annal(t, "kick", "ada")
	follower.stderr.await(t, "kicked")
	follower.interrupt()

	annal(t, "revoke", "ada")
	piped(t, "", "history", "c", "--token", ada).exits(exitFailure).stderr.has(t, "revoked")
	annal(t, "reinstate", "ada")
	annal(t, "history", "c", "--token", ada)
	annal(t, "members", "other").stderr.has(t, "nobody")
}
