package rcp_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/rcptest"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
	"github.com/annal-project/annal/protocol/rcp"
)

var want = rcptest.Want

type site struct {
	*testserver.Server
	t *testing.T
}

func withRCP(cfg *config.Config) { cfg.RCP.Listen = "127.0.0.1:0" }

func start(t *testing.T, tweaks ...func(*config.Config)) site {
	t.Helper()
	t.Parallel()
	return site{testserver.Start(t, append(tweaks, withRCP)...), t}
}

func (s site) dial() *rcptest.Client { return rcptest.Dial(s.t, s.Config.RCP.Listen) }

// acrossRestarts checks now, after a restart, and after the index is deleted.
func (s site) acrossRestarts(check func(c *rcptest.Client)) {
	for life := range 3 {
		c := s.dial()
		check(c)
		_ = c.Close()
		if s.Stop(); life == 1 {
			if err := os.Remove(filepath.Join(s.Config.Data, "index.db")); err != nil {
				s.t.Fatal(err)
			}
		}
		s.Restart()
	}
}

func column(list []rcptest.Fields, key string) string {
	var texts []string
	for _, item := range list {
		texts = append(texts, item.Text(key))
	}
	return strings.Join(texts, " ")
}

func wantColumn(t *testing.T, list []rcptest.Fields, key, expected string) {
	t.Helper()
	if got := column(list, key); got != expected {
		t.Errorf("%s: got %q, want %q", key, got, expected)
	}
}

func TestMachines(t *testing.T) {
	s := start(t, func(cfg *config.Config) { cfg.RCP.MaxVersions = 2 })
	c := s.dial()
	want(t, c.Do("LIST_MACHINES", "null"), "items", "[]")
	const put = `{"machine":%q,"version":%d,"definition":%s}`
	first := c.Do("PUT_MACHINE", put, "b", 10, rcptest.Switch)
	want(t, first, "created", "true", "machine", "b", "version", "10")
	c.Do("PUT_MACHINE", put, "b", 9, rcptest.Switch)
	c.Do("PUT_MACHINE", put, "a", 0, rcptest.Switch)
	c.Refused(rcp.BadRequest, "PUT_MACHINE", put, "a", 1, `{"states":[]}`)
	c.Refused(rcp.BadRequest, "PUT_MACHINE", put, "a.*", 1, rcptest.Switch)
	s.acrossRestarts(func(c *rcptest.Client) {
		stored := c.Do("GET_MACHINE", `{"machine":"b","version":10}`)
		want(t, stored, "checksum", first.Text("stored_checksum"))
		want(t, c.Do("PUT_MACHINE", put, "b", 10, stored["definition"]), "created", "false")
		c.Refused(rcp.VersionExists, "PUT_MACHINE", put, "b", 10, strings.Replace(rcptest.Switch, "> 0", "> 1", 1))
		c.Refused(rcp.VersionLimit, "PUT_MACHINE", put, "b", 11, rcptest.Switch)
		c.Refused(rcp.MachineNotFound, "GET_MACHINE", `{"machine":"b","version":1}`)
		want(t, c.Do("LIST_MACHINES", "{}"), "items", `[{"machine":"a","versions":[0]},{"machine":"b","versions":[9,10]}]`)
		want(t, c.Do("WAL_STATS", "{}"), "entry_count", "3")
	})
}

func TestInstances(t *testing.T) {
	s := start(t)
	c := s.dial()
	c.Define("switch", "gone", "idle")
	created := c.Do("CREATE_INSTANCE", `{"machine":"switch","version":1,"instance_id":"lamp","initial_ctx":{"big":9007199254740993,"o":{"a":1}}}`)
	c.Refused(rcp.MachineNotFound, "CREATE_INSTANCE", `{"machine":"switch","version":2}`)
	c.Refused(rcp.BadRequest, "CREATE_INSTANCE", `{"machine":"switch","version":1,"initial_ctx":[]}`)
	c.Refused(rcp.GuardFailed, "APPLY_EVENT", `{"instance_id":"lamp","event":"LOCK","payload":{"n":1}}`)
	c.Refused(rcp.InvalidTransition, "APPLY_EVENT", `{"instance_id":"lamp","event":"KICK"}`)
	c.Refused(rcp.Conflict, "APPLY_EVENT", `{"instance_id":"lamp","event":"FLIP","expected_state":"on"}`)
	c.Refused(rcp.Conflict, "APPLY_EVENT", `{"instance_id":"lamp","event":"FLIP","expected_wal_offset":0}`)
	const keyed = `{"instance_id":"lamp","event":"FLIP","payload":{"n":1,"o":null},"idempotency_key":"k","event_id":"e1","expected_state":"off","expected_wal_offset":%s}`
	const ctx = `{"big":9007199254740993,"n":1,"o":null}`
	first := c.Do("APPLY_EVENT", keyed, created["wal_offset"])
	want(t, first, "from_state", "off", "to_state", "on", "applied", "true", "ctx", ctx, "event_id", "e1")
	want(t, c.Get("lamp"), "last_event_id", "e1")
	c.Flip("lamp", `"not an object"`)
	last := c.Do("APPLY_EVENT", `{"instance_id":"lamp","event":"LOCK"}`)
	const unnamed = `{"machine":"switch","version":1,"idempotency_key":"k"}`
	generated := c.Do("CREATE_INSTANCE", unnamed)
	c.Do("DELETE_INSTANCE", `{"instance_id":%s}`, generated["instance_id"])
	deleted := c.Do("DELETE_INSTANCE", `{"instance_id":"gone"}`)
	listed := c.Do("LIST_INSTANCES", "{}")
	wantColumn(t, listed.List("instances"), "id", "idle lamp")

	s.acrossRestarts(func(c *rcptest.Client) {
		want(t, c.Do("APPLY_EVENT", keyed, created["wal_offset"]), "applied", "false", "to_state", "on", "ctx", ctx, "wal_offset", first.Text("wal_offset"))
		want(t, c.Do("CREATE_INSTANCE", unnamed), "instance_id", generated.Text("instance_id"), "wal_offset", generated.Text("wal_offset"))
		want(t, c.Get("lamp"), "state", "locked", "ctx", ctx, "last_wal_offset", last.Text("wal_offset"), "last_event_id", "")
		want(t, c.Do("DELETE_INSTANCE", `{"instance_id":"gone"}`), "wal_offset", deleted.Text("wal_offset"))
		c.Refused(rcp.InstanceExists, "CREATE_INSTANCE", `{"machine":"unknown","version":1,"instance_id":"gone"}`)
		for _, op := range []string{"GET_INSTANCE", "APPLY_EVENT", "WATCH_INSTANCE", "SNAPSHOT_INSTANCE"} {
			c.Refused(rcp.InstanceNotFound, op, `{"instance_id":"gone","event":"FLIP"}`)
			c.Refused(rcp.InstanceNotFound, op, `{"instance_id":"never","event":"FLIP"}`)
		}
		want(t, c.Do("LIST_INSTANCES", "{}"), "instances", listed.Text("instances"))
		want(t, c.Do("LIST_INSTANCES", `{"limit":0}`), "instances", "[]", "total", "2", "has_more", "true")
		wantColumn(t, c.Do("LIST_INSTANCES", `{"offset":1}`).List("instances"), "id", "lamp")
		wantColumn(t, c.Do("LIST_INSTANCES", `{"machine":"switch","state":"off"}`).List("instances"), "id", "idle")
	})
}

func TestBatch(t *testing.T) {
	c := start(t).dial()
	c.Define("switch", "old")
	const ops = `{"op":"CREATE_INSTANCE","params":{"machine":"switch","version":1,"instance_id":%[1]q}},
		{"op":"APPLY_EVENT","params":{"instance_id":%[1]q,"event":"FLIP","payload":{"n":1},"idempotency_key":"k"}},
		{"op":"APPLY_EVENT","params":{"instance_id":%[1]q,"event":"FLIP","idempotency_key":"k"}},
		{"op":"GET_INSTANCE","params":{"instance_id":%[1]q}},{"op":"APPLY_EVENT","params":{"instance_id":"old","event":%[2]q}}`
	failure := c.Refused(rcp.BadRequest, "BATCH", `{"mode":"atomic","ops":[`+ops+`]}`, "new", "LOCK")
	if want(t, failure.Object("details"), "reason", "guard_failed"); !strings.HasPrefix(failure.Text("message"), "ops[4]: ") {
		t.Errorf("the message does not name the operation: %s", failure)
	}
	c.Refused(rcp.BadRequest, "BATCH", `{"ops":[`+ops+`,{"op":"WATCH_ALL"}]}`, "new", "FLIP")
	c.Refused(rcp.BadRequest, "BATCH", `{"mode":"Atomic","ops":[`+ops+`]}`, "new", "FLIP")
	c.Refused(rcp.BadRequest, "BATCH", `{"ops":[%s{"op":"PING"}]}`, strings.Repeat(`{"op":"PING"},`, 100))
	want(t, c.Do("WAL_STATS", "{}"), "entry_count", "2")

	for _, run := range [][3]string{{"atomic", "FLIP", "ok ok ok ok ok"}, {"best_effort", "KICK", "ok ok ok ok error"}} {
		results := c.Do("BATCH", `{"mode":"`+run[0]+`","ops":[`+ops+`]}`, run[0], run[1]).List("results")
		wantColumn(t, results, "status", run[2])
		offset := results[1].Object("result").Text("wal_offset")
		want(t, results[2].Object("result"), "applied", "false", "wal_offset", offset)
		want(t, results[3].Object("result"), "state", "on", "ctx", `{"n":1}`, "last_wal_offset", offset)
		want(t, c.Get(run[0]), "state", "on", "last_wal_offset", offset)
	}
}

func TestLargeContexts(t *testing.T) {
	c := start(t).dial()
	c.Define("switch", "lamp")
	large := strings.Repeat("x", 200<<10)
	c.Flip("lamp", `{"a":"`+large+`"}`)
	want(t, c.Refused(rcp.BadRequest, "APPLY_EVENT", `{"instance_id":"lamp","event":"FLIP","payload":{"b":%q}}`, large).Object("details"), "reason", "too_large")
	flips := strings.Repeat(`,{"op":"APPLY_EVENT","params":{"instance_id":"lamp","event":"FLIP"}}`, 90)[1:]
	c.Refused(rcp.BadRequest, "BATCH", `{"mode":"atomic","ops":[%s]}`, flips)
	results := c.Do("BATCH", `{"ops":[%s]}`, flips).List("results")
	want(t, results[89].Object("result"), "applied", "true", "to_state", "on", "ctx", "")
	if records := c.Do("WAL_READ", `{"from_offset":0}`).List("records"); len(records) < 3 || len(records) >= 93 {
		t.Errorf("a page has %d of 93 records", len(records))
	}
}

func TestLogSnapshotsAndCompaction(t *testing.T) {
	s := start(t, func(cfg *config.Config) {
		cfg.Storage.SegmentSize = 64 << 10
		cfg.Channels = []config.Channel{{Pattern: "*", MaxCount: 1}}
	})
	for range 4 {
		wstest.Do(t, "POST", s.URL+"/v1/channels/chat/messages", strings.Repeat("x", 64<<10))
	}
	c := s.dial()
	want(t, c.Do("WAL_STATS", "{}"), "entry_count", "0", "latest_offset", "0")
	c.Define("a", "one")
	c.Define("b", "two")
	flipped := c.Flip("one", `{"n":1}`)
	want(t, c.Do("SNAPSHOT_INSTANCE", `{"instance_id":"one"}`), "wal_offset", flipped.Text("wal_offset"))
	want(t, c.Do("WAL_STATS", "{}").Object("io_stats"), "writes", "6", "fsyncs", "6")
	report := c.Do("COMPACT", "{}")
	if want(t, report, "snapshots_created", "1", "total_snapshots", "2"); report.Uint("bytes_reclaimed") < 3*64<<10 {
		t.Errorf("three expired messages freed too little: %s", report)
	}
	c.Flip("two", "null")
	want(t, c.Do("COMPACT", "{}"), "snapshots_created", "0", "bytes_reclaimed", "0")
	want(t, c.Do("COMPACT", `{"force_snapshot":true}`), "snapshots_created", "1", "total_snapshots", "2")

	s.acrossRestarts(func(c *rcptest.Client) {
		var records, entries []rcptest.Fields
		for from := "0"; from != "null"; {
			page := c.Do("WAL_READ", `{"from_offset":%s,"limit":4}`, from)
			records, from = append(records, page.List("records")...), page.Text("next_offset")
		}
		for _, r := range records {
			entries = append(entries, r.Object("entry"))
		}
		wantColumn(t, records, "sequence", "1 2 3 4 5 6 7 8 9")
		wantColumn(t, entries, "type", "put_machine create_instance put_machine create_instance apply_event snapshot snapshot apply_event snapshot")
		want(t, entries[5], "state", "on", "ctx", `{"n":1}`)
		want(t, c.Get("one"), "state", "on", "ctx", `{"n":1}`, "last_wal_offset", records[4].Text("offset"))
		want(t, c.Do("WAL_STATS", "{}"), "latest_offset", records[8].Text("offset"))
	})
}

func TestOtherDoorsReadMachines(t *testing.T) {
	s := start(t)
	c, peer := s.dial(), wstest.Dial(t, s.Addr, wstest.Text)
	c.Define("switch", "a/lamp")
	peer.Subscribe("_machine.switch")
	c.Flip("a/lamp", `{"n":"<1>"}`)
	const entry = `{"type":"apply_event","instance_id":"a/lamp","machine":"switch","version":1,"event":"FLIP","from_state":"off","to_state":"on","payload":{"n":"<1>"},"ctx":{"n":"<1>"}}`
	if got := peer.Next(); got.Type != "publish" || string(got.Payload.Data) != entry {
		t.Errorf("got %s", got)
	}
	get := func(path string) rcptest.Fields { return wstest.Get[rcptest.Fields](t, s.URL+"/v1/"+path) }
	want(t, get("channels/_machine.switch/messages").List("messages")[2].Object("payload"), "kind", "Json", "data", entry)
	want(t, get("machines"), "machines", `[{"machine":"switch","versions":[1]}]`)
	want(t, get("machines/switch/1").Object("definition"), "initial", "off")
	wantColumn(t, get("instances?state=on").List("instances"), "id", "a/lamp")
	want(t, get("instances/a%2Flamp"), "state", "on", "ctx", `{"n":"<1>"}`)
	wstest.Do(t, "GET", s.URL+"/v1/instances/none", "").Problem(t, 404, "instance_not_found")
	wstest.Do(t, "GET", s.URL+"/v1/machines/switch/x", "").Problem(t, 400, "bad_request")
	wstest.Do(t, "POST", s.URL+"/v1/channels/_machine.switch/messages", "x").Problem(t, 403, "forbidden")

	c.Get("a/lamp")
	c.Do("INFO", "{}")
	c.Refused(rcp.BadRequest, "FLUSH_ALL", "{}")
	c.Define("switch")
	c.Flip("a/lamp", "null") // the notes before it are durable too
	wantColumn(t, get("log?door=rcp").List("records"), "kind", "connect machine create transition read read refusal duplicate transition")
}
