package httpapi_test

import (
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/natstest"
	"github.com/annal-project/annal/internal/rcptest"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func TestEveryOperationAnswersAsDescribed(t *testing.T) {
	t.Parallel()
	c := newContract(t)
	peer := wstest.Dial(t, c.server.Addr, wstest.Text, "token="+c.token)
	peer.Connect()
	c.tourChannels(peer)
	c.tourRuns(peer)
	c.tourMachines()
	c.tourMIST()
	c.tourMDP()
	c.tourServer()
	c.tourCluster()
	for name, route := range c.operations {
		if !c.succeeded[route] {
			t.Errorf("this test has no successful call of %s", name)
		}
	}
}

func (c *contract) tourChannels(peer *wstest.Peer) {
	const key, marker = "Idempotency-Key: k", "/v1/channels/room/read"
	first := c.field(c.call(201, "POST "+room+"?expected_seq=0", `{"n":1}`, key), "id")
	c.call(200, "POST "+room+"?expected_seq=0", `{"n":1}`, key)
	c.call(409, "POST "+room, `{"n":2}`, key)
	c.call(413, "POST "+room, strings.Repeat("1", 5000))
	second := c.field(c.call(201, "POST "+room, "text", "Content-Type: text/plain"), "id")
	third := c.field(c.call(201, "POST "+room, "\xff", "Content-Type: application/octet-stream"), "id")
	c.get(room + "?since=0&limit=10")
	c.call(201, "POST "+room, "")
	for _, status := range []int{201, 200} {
		c.call(status, "POST /v1/batch", `{"idempotency_key":"b","messages":[{"channel":"other","id":"m1","expected_seq":0,"metadata":{"k":1},"payload":{"kind":"Text","data":"x"}}]}`)
	}
	c.call(200, "PATCH "+room+"/"+first, `{"n":3}`)
	c.get(room+"/"+first+"/versions", "/v1/log/"+first)
	c.call(404, "PATCH /v1/channels/other/messages/"+first, `{}`)
	c.call(200, "DELETE "+room+"/"+second, "")
	c.call(200, "DELETE "+room+"/"+third+"?erase=true", "")
	c.call(400, "GET "+room+"?after=x", "")
	c.call(200, "PUT "+marker+"?id="+first, "")
	peer.Subscribe("quiet")
	c.get(room+"?changes=true", marker, "/v1/inbox", "/v1/channels", "/v1/channels/quiet/presence", "/v1/channels/room/events?history=1")
	c.get("/v1/inbox?pattern=none.*", "/v1/channels?pattern=none.*", "/v1/channels/none/presence", "/v1/channels/none/messages", "/v1/channels/none/read")
	c.call(200, "DELETE "+marker, "")
	c.call(200, "DELETE /v1/channels/other?erase=true", "")
	c.get("/v1/channels/other/messages?since=0")
}

func (c *contract) tourRuns(worker *wstest.Peer) {
	const task = `{"agent":"calc","channel":"room","input":"2+3?","metadata":{"k":1},"timeout":"5m","idempotency_key":"r"}`
	c.get("/v1/runs")
	worker.Register("calc")
	id := c.field(c.call(201, "POST /v1/runs", task), "id")
	c.call(200, "POST /v1/runs", task)
	run := "/v1/runs/" + id
	worker.Want("agent_task", "")
	worker.Output("agent_chunk", id, `{"kind":"Text","data":"2+3="}`)
	worker.Output("agent_tool_call", id, `{"kind":"Json","data":{"id":"c1","name":"add","params":{"a":2}}}`)
	c.get(run)
	c.call(409, "GET /mist/runs/"+id+"/spans", "")
	c.call(201, "POST "+run+"/results", `{"toolCallId":"c1","content":"5"}`)
	c.call(409, "POST "+run+"/results", `{"toolCallId":"c1","content":"5"}`)
	worker.Want("agent_tool_result", id)
	worker.Output("agent_complete", id, `{"kind":"Json","data":{"sum":5}}`)

	child := c.field(c.call(201, "POST /v1/runs", `{"agent":"absent","payload":{"kind":"None"},"timeout":60000,"parent":"`+id+`"}`), "id")
	c.call(200, "POST /v1/runs/"+child+"/cancel", "")
	c.get(run, run+"/timeline", "/v1/runs?limit=1", "/v1/runs?state=completed&tool=add&since=1h", room)

	var last string
	for line := range strings.Lines(c.call(200, "GET "+run+"/events", "").Body) {
		if data, found := strings.CutPrefix(line, "data: "); found {
			c.checkJSON("Message", data)
			last = c.field(wstest.Response{Body: data}, "id")
		}
	}
	c.call(204, "GET "+run+"/events", "", "Last-Event-ID: "+last)
	head, records, _ := strings.Cut(c.call(200, "GET "+run+"/export", "").Body, "\n")
	c.checkJSON("Run", head)
	for line := range strings.Lines(records) {
		c.checkJSON("Message", line)
	}
	for line := range strings.Lines(c.call(200, "GET /mist/runs/"+id+"/spans", "").Body) {
		c.checkJSON("MISTEnvelope", line)
	}
	c.call(200, "DELETE "+run+"?erase=true", "")
	c.get(run, run+"/timeline")
	c.call(404, "GET /v1/runs/"+last, "")
}

func (c *contract) tourMachines() {
	c.get("/v1/machines", "/v1/instances")
	rcp := rcptest.Dial(c.t, c.server.Config.RCP.Listen).Auth(c.token)
	rcp.Define("switch", "lamp")
	rcp.Flip("lamp", `{"n":1}`)
	c.get("/v1/machines", "/v1/machines/switch/1", "/v1/instances?machine=switch&state=on&offset=0", "/v1/instances/lamp")
	c.get("/v1/machines/switch/1/states", "/v1/instances/lamp/history")
	c.call(404, "GET /v1/instances/none", "")
}

func (c *contract) tourMIST() {
	const span = `{"version":"1","id":"s1","source":"test","type":"trace.span","payload":{"trace_id":"t1","span_id":"a"}}`
	c.call(200, "POST /mist", `{"version":"1","id":"p1","source":"test","type":"health.ping","payload":{"from":"test"}}`)
	c.call(202, "POST /", span)
	c.call(202, "POST /mist/", span)
	c.call(400, "POST /mist", `{}`)
	c.call(400, "POST /mist", `{}`, "Accept: application/problem+json")
	c.call(200, "POST /mist/import", span+"\n{}\n", "Content-Type: application/x-ndjson")
	c.get("/mist/traces/t1")
}

func (c *contract) tourMDP() {
	const accept = "Accept: application/json, text/event-stream"
	c.get("/mdp/meta")
	c.call(204, "POST /mdp/auth", `{"auth":{"token":"`+c.token+`"}}`)
	c.call(204, "DELETE /mdp/auth", "")
	session := "X-MDP-Session-ID: " + c.field(c.call(200, "POST /mdp/http-loop/connect", ""), "sessionId")
	c.call(202, "POST /mdp/http-loop/send",
		`{"message":{"type":"registerClient","client":{"id":"todo","name":"Todos","paths":[{"type":"endpoint","method":"POST","path":"/todos/:id"}]}}}`, session)
	c.call(204, "GET /mdp/http-loop/poll?waitMs=1", "", session)
	c.call(201, "POST /v1/runs", `{"channel":"mdp.todo","input":{"method":"POST","path":"/todos/42","query":{"a":1},"body":{"done":true}}}`)
	c.call(200, "GET /mdp/http-loop/poll", "", session)
	c.call(200, "POST /mcp", `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"listClients","arguments":{}}}`, accept)
	c.call(202, "POST /mcp", `{"jsonrpc":"2.0","method":"notifications/initialized"}`, accept)
	c.call(400, "POST /mcp", `{}`, accept)
	c.get("/v1/mdp/clients", "/v1/mdp/clients?after=todo")
	c.call(204, "POST /mdp/http-loop/disconnect", "", session)
	c.call(404, "POST /mdp/http-loop/send", `{}`, session)
}

func (c *contract) tourServer() {
	for _, path := range []string{"/ws?client_key=k&batch=1", "/webwire?client_key=k", "/mdp"} {
		c.call(101, "GET "+path, "", "Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==")
	}
	for _, action := range []string{"kick", "revoke", "reinstate", "erase"} {
		c.call(200, "POST /v1/principals/user-1/"+action, "")
	}
	c.call(200, "POST /v1/sweep", "")
	c.get("/v1/log?since=0&limit=1000", "/v1/log?principal=nobody", "/v1/backup", "/metrics", "/debug/pprof/", "/debug/pprof/heap")
	c.call(200, "POST /v1/verify", "")
	c.call(200, "POST /v1/verify?head=1:"+strings.Repeat("0", 64), "")
	c.get("/v1/me", "/v1/connections", "/v1/stats", "/v1/log?except=read,connect")
	c.get("/healthz", "/readyz", "/v1/openapi.json", "/openapi.json", "/console/")
	c.call(302, "GET /", "", "Accept: text/html")
	c.call(404, "GET /debug/pprof/none", "")
}

// tourCluster leaves the contract with a cluster's node.
func (c *contract) tourCluster() {
	c.call(404, "GET /v1/cluster", "")
	nats, err := natstest.Start(c.t.TempDir(), 1, nil)
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(nats.Stop)
	auth := c.server.Config.Auth
	for range 2 {
		c.server = testserver.Start(c.t, func(cfg *config.Config) { cfg.Auth, cfg.Cluster.URL, cfg.Cluster.Replicas = auth, nats.URLs(), 1 })
	}
	wstest.Eventually(c.t, "a peer is listed", func() bool { return strings.Contains(c.call(200, "GET /v1/cluster", "").Body, "heard_at") })
	user := "Authorization: Bearer " + c.server.Token(map[string]any{"sub": "user-1"})
	wstest.Do(c.t, "GET", c.server.URL+"/v1/cluster", "", user).Problem(c.t, 403, "forbidden")
}
