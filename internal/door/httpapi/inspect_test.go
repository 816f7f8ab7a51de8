package httpapi_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/metrics"
	"github.com/annal-project/annal/internal/rcptest"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

const strangeID = "01KCX0J5T2000000000YKQ3W8D"

func withRCP(c *config.Config) { c.RCP.Listen = "127.0.0.1:0" }

func TestInspectionIsForAdmins(t *testing.T) {
	s := testserver.Start(t, testserver.WithAuth, withRCP)
	expires := time.Now().Add(time.Hour).Truncate(time.Second)
	user := "Authorization: Bearer " + s.Token(map[string]any{"sub": "u", "exp": expires, "publish": []string{"room"}, "subscribe": []string{"room"}})
	adminToken := s.Token(map[string]any{"sub": "root", "roles": []string{"admin"}})
	id := wstest.Decode[wstest.Data](t, wstest.Do(t, "POST", s.URL+room, "mine", user), 201).ID
	for _, request := range []string{"GET /v1/log/" + id, "GET " + room + "/" + id + "/versions", "GET /v1/connections", "GET /v1/stats", "POST /v1/verify"} {
		method, path, _ := strings.Cut(request, " ")
		wstest.Do(t, method, s.URL+path, "").Problem(t, 401, "unauthorized")
		wstest.Do(t, method, s.URL+path, "", user).Problem(t, 403, "forbidden")
		equal(t, request, wstest.Do(t, method, s.URL+path, "", "Authorization: Bearer "+adminToken).Status, 200)
	}
	equal(t, "me", wstest.Do(t, "GET", s.URL+"/v1/me", "", user).Body,
		fmt.Sprintf(`{"id":"u","admin":false,"publish":["room"],"subscribe":["room"],"serve":[],"expires_at":%d}`+"\n", expires.UnixMilli()))

	rcptest.Dial(t, s.Config.RCP.Listen).Auth(adminToken).Define("lamp", "a")
	wstest.Do(t, "GET", s.URL+"/v1/instances/a/history", "", user).Problem(t, 404, "instance_not_found")
	wstest.Do(t, "GET", s.URL+"/v1/machines/lamp/1/states", "", user).Problem(t, 403, "forbidden")
}

func TestRecordAndVersions(t *testing.T) {
	s := testserver.Start(t)
	ids := post(t, s, "room", "first", "other")
	message := s.URL + room + "/" + ids[0]
	wstest.Do(t, "PATCH", message, "second")
	wstest.Do(t, "PATCH", s.URL+room+"/"+ids[1], "unrelated")
	wstest.Do(t, "DELETE", message, "")

	page := wstest.Get[wstest.Log](t, message+"/versions?limit=2")
	rest := wstest.Get[wstest.Log](t, message+"/versions?after="+page.Next)
	var got string
	for _, r := range append(page.Records, rest.Records...) {
		got += fmt.Sprintf("%s %s;", r.Kind, r.Payload.Data)
	}
	equal(t, "the versions", fmt.Sprint(got, page.HasMore, rest.HasMore), `publish "first";edit "second";delete ;true false`)
	equal(t, "the record", string(wstest.Get[wstest.Record](t, s.URL+"/v1/log/"+ids[1]).Payload.Data), `"other"`)

	for _, path := range []string{"/v1/log/" + strangeID, "/v1/log/" + strings.Repeat("0", 26), room + "/" + strangeID + "/versions", "/v1/channels/elsewhere/messages/" + ids[0] + "/versions"} {
		wstest.Do(t, "GET", s.URL+path, "").Problem(t, 404, "not_found")
	}
	wstest.Do(t, "GET", s.URL+"/v1/log/x", "").Problem(t, 400, "bad_cursor")
	equal(t, "the records left", len(wstest.Get[wstest.Log](t, s.URL+"/v1/log?except=read,refusal,edit").Records), 3)
	wstest.Do(t, "GET", s.URL+"/v1/log?except=nonsense", "").Problem(t, 400, "bad_request")

	equal(t, "erasing", wstest.Do(t, "DELETE", message+"?erase=true", "").Status, 200)
	if body := wstest.Do(t, "GET", message+"/versions", "").Body; strings.Contains(body, "first") || strings.Contains(body, "second") || !strings.Contains(body, `"erased":true`) {
		t.Errorf("after an erasure the versions are %s", body)
	}
}

func TestConnections(t *testing.T) {
	s := testserver.Start(t)
	listen(t, s, "room/events?user=b").next()
	worker := wstest.Dial(t, s.Addr, wstest.Text, "user=a")
	worker.Register("calc")

	first := wstest.Get[broker.ConnectionPage](t, s.URL+"/v1/connections?limit=1")
	c := first.Connections[0]
	equal(t, "the first page", fmt.Sprintln(first.Total, first.HasMore, c.Principal, c.Door, c.Serves, c.ConnectedAt > 0), "2 true a mtw [agent.calc] true\n")
	for _, query := range []string{"offset=1", "principal=b"} {
		page := wstest.Get[broker.ConnectionPage](t, s.URL+"/v1/connections?"+query)
		c = page.Connections[0]
		equal(t, query, fmt.Sprintln(len(page.Connections), page.HasMore, c.Principal, c.Door, c.Channels), "1 false b http [room]\n")
	}
	worker.Drop()
	wstest.Eventually(t, "the worker is gone", func() bool { return wstest.Get[broker.ConnectionPage](t, s.URL+"/v1/connections?offset=9").Total == 1 })
}

func TestStatsAreNotLogged(t *testing.T) {
	s := testserver.Start(t)
	type stats struct {
		Position uint64
		LogBytes int64 `json:"log_bytes"`
		Fsync    metrics.Latencies
	}
	before := wstest.Get[stats](t, s.URL+"/v1/stats")
	post(t, s, "room", "a", "b")
	after := wstest.Get[stats](t, s.URL+"/v1/stats")
	equal(t, "the new records", after.Position-before.Position, 2)
	equal(t, "the new fsyncs", after.Fsync.Count-before.Fsync.Count, 2)
	if after.LogBytes <= before.LogBytes || after.Fsync.Sum <= 0 || len(after.Fsync.Buckets) == 0 {
		t.Errorf("the figures went from %+v to %+v", before, after)
	}
}

func TestVerify(t *testing.T) {
	s := testserver.Start(t)
	type verdict struct {
		OK          bool
		Head, Fault string
	}
	verify := func(query string) verdict {
		return wstest.Decode[verdict](t, wstest.Do(t, "POST", s.URL+"/v1/verify"+query, ""), 200)
	}
	equal(t, "an empty log's verdict", verify("").OK, true)
	post(t, s, "room", "the original words", "later")
	head := verify("").Head
	equal(t, "the verdict on a noted head", verify("?head="+head).OK, true)
	equal(t, "a wrong head is found", strings.Contains(verify("?head=1:"+strings.Repeat("0", 64)).Fault, "rewritten"), true)
	wstest.Do(t, "POST", s.URL+"/v1/verify?head=x", "").Problem(t, 400, "bad_request")

	paths, _ := filepath.Glob(filepath.Join(s.Config.Data, "wal", "0*"))
	data, _ := os.ReadFile(paths[0])
	file, err := os.OpenFile(paths[0], os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if _, err := file.WriteAt([]byte("tampered"), int64(bytes.Index(data, []byte("original")))); err != nil {
		t.Fatal(err)
	}
	if v := verify(""); v.OK || !strings.Contains(v.Fault, filepath.Base(paths[0])) || strings.Contains(v.Fault, s.Config.Data) {
		t.Errorf("the verdict on a changed log is %+v; want a fault that names the file but not the folder", v)
	}
}

func TestInstanceHistory(t *testing.T) {
	s := testserver.Start(t, withRCP)
	c := rcptest.Dial(t, s.Config.RCP.Listen)
	c.Define("lamp", "a", "b")
	for i := range 70 { // more than one read of the index
		if c.Flip("b", "{}"); i%30 == 0 {
			c.Flip("a", fmt.Sprintf(`{"n":%d}`, i))
		}
	}
	equal(t, "the counts", wstest.Do(t, "GET", s.URL+"/v1/machines/lamp/1/states", "").Body, `{"states":{"off":1,"on":1}}`+"\n")
	wstest.Do(t, "GET", s.URL+"/v1/machines/lamp/2/states", "").Problem(t, 404, "machine_not_found")
	for version, want := range []int{2, 2, 0} {
		equal(t, "the instances", wstest.Get[broker.InstancePage](t, fmt.Sprint(s.URL, "/v1/instances?version=", version)).Total, want)
	}
	c.Do("DELETE_INSTANCE", `{"instance_id":"a"}`)

	type history struct {
		Steps []struct {
			Entry struct {
				Type    string
				Payload struct{ N int }
			}
		}
		HasMore bool `json:"has_more"`
		Next    string
	}
	var got string
	for page := (history{HasMore: true}); page.HasMore; {
		page = wstest.Get[history](t, s.URL+"/v1/instances/a/history?limit=2&before="+page.Next)
		got = fmt.Sprint(page.Steps) + got
	}
	equal(t, "the history", got, "[{{create_instance {0}}}][{{apply_event {0}}} {{apply_event {30}}}][{{apply_event {60}}} {{delete_instance {0}}}]")
}

func TestMDPClients(t *testing.T) {
	s := testserver.Start(t)
	for _, id := range []string{"b", "a"} {
		session := wstest.Decode[struct{ SessionID string }](t, wstest.Do(t, "POST", s.URL+"/mdp/http-loop/connect", "{}", jsonHeader), 200).SessionID
		wstest.Do(t, "POST", s.URL+"/mdp/http-loop/send", `{"message":{"type":"registerClient","client":{"id":"`+id+
			`","name":"N","paths":[{"type":"endpoint","path":"/x","method":"GET"}]}}}`, jsonHeader, "X-MDP-Session-ID: "+session)
	}
	type listing struct {
		Clients []struct {
			Mode   string
			Client struct {
				ID    string
				Paths []struct{ Path string }
			}
		}
		HasMore bool `json:"has_more"`
	}
	equal(t, "the first page", fmt.Sprint(wstest.Get[listing](t, s.URL+"/v1/mdp/clients?limit=1")), "{[{http-loop {a [{/x}]}}] true}")
	equal(t, "the second page", fmt.Sprint(wstest.Get[listing](t, s.URL+"/v1/mdp/clients?after=a")), "{[{http-loop {b [{/x}]}}] false}")
}
