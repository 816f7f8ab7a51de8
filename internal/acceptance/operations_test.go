package acceptance

import (
	"encoding/json"
	"strings"

	"github.com/annal-project/annal/internal/wstest"
)

// operations is everything that a peer can ask for. Each runs against a fresh [scene],
// whose placeholders it may use. A new door needs a function like [overHTTP], and rows.
var operations = []operation{
	{name: "http publish", needs: write, stores: "publish", do: overHTTP("POST /v1/channels/{room}/messages", "{offered}")},
	{name: "http batch", needs: write, stores: "publish", do: overHTTP("POST /v1/batch", `{`+batchOfOne+`}`)},
	{name: "http batch reaching further", needs: admin, stores: "publish", do: overHTTP("POST /v1/batch", `{`+batchWithVault+`}`)},
	{name: "http edit", needs: author, stores: "edit", do: overHTTP("PATCH /v1/channels/{room}/messages/{id}", "{offered}")},
	{name: "http delete", needs: author, stores: "delete", do: overHTTP("DELETE /v1/channels/{room}/messages/{id}", "")},
	{name: "http erase message", needs: author, stores: "erase", do: overHTTP("DELETE /v1/channels/{room}/messages/{id}?erase=true", "")},
	{name: "http history", needs: read, shows: roomText, do: overHTTP("GET /v1/channels/{room}/messages", "")},
	{name: "http history from a cursor", needs: read, shows: roomText, do: overHTTP("GET /v1/channels/{room}/messages?after={cursor}&changes=true", "")},
	{name: "http history of the vault", needs: admin, shows: vaultText, do: overHTTP("GET /v1/channels/{vault}/messages", "")},
	{name: "http presence", needs: read, shows: watcher, do: overHTTP("GET /v1/channels/{room}/presence", "")},
	{name: "http unread", needs: read, shows: `"unread"`, do: overHTTP("GET /v1/channels/{room}/read", "")},
	{name: "http mark read", needs: read, shows: "{id}", do: overHTTP("PUT /v1/channels/{room}/read", "")},
	{name: "http leave", needs: known, do: overHTTP("DELETE /v1/channels/{room}/read", "")},
	{name: "http channels", needs: known, shows: "{id}", do: overHTTP("GET /v1/channels?pattern={all}", "")},
	{name: "http channels by name", needs: known, shows: "{id}", do: overHTTP("GET /v1/channels?pattern={room}", "")},
	{name: "http inbox", needs: known, shows: roomText, before: joinRoom, do: overHTTP("GET /v1/inbox?after={stem}", "")},
	{name: "http inbox by pattern", needs: known, shows: roomText, do: overHTTP("GET /v1/inbox?pattern={all}", "")},
	{name: "http erase channel", needs: admin, stores: "erase", do: overHTTP("DELETE /v1/channels/{room}?erase=true", "")},
	{name: "http erase principal", needs: admin, stores: "erase", do: overHTTP("POST /v1/principals/{author}/erase", "")},
	{name: "http kick", needs: admin, stores: "kick", do: overHTTP("POST /v1/principals/{author}/kick", "")},
	{name: "http revoke", needs: admin, stores: "revoke", do: overHTTP("POST /v1/principals/{author}/revoke", "")},
	{name: "http reinstate", needs: admin, stores: "reinstate", do: overHTTP("POST /v1/principals/{author}/reinstate", "")},
	{name: "http sweep", needs: admin, shows: "bytes_after", do: overHTTP("POST /v1/sweep", "")},
	{name: "http log", needs: admin, shows: roomText, do: overHTTP("GET /v1/log?channel={room}&after={cursor}", "")},
	{name: "http metrics", needs: admin, shows: "# TYPE", do: overHTTP("GET /metrics", "")},
	{name: "http profiles", needs: admin, shows: "goroutine", do: overHTTP("GET /debug/pprof/", "")},
	{name: "http health", needs: nothing, do: overHTTP("GET /healthz", "")},
	{name: "http readiness", needs: nothing, do: overHTTP("GET /readyz", "")},

	{name: "sse", needs: read, shows: roomText, do: overSSE("/v1/channels/{room}/events?history=1")},
	{name: "sse resume", needs: read, shows: roomText, do: overSSE("/v1/channels/{room}/events", "Last-Event-ID: {cursor}")},
	{name: "sse pattern", needs: read, shows: roomText, do: overSSE("/v1/channels/{all}/events?after={cursor}")},

	{name: "ws publish", needs: write, stores: "publish", do: overSocket(`"type":"publish","channel":"{room}",` + offeredPayload)},
	{name: "ws event", needs: write, stores: "publish", do: overSocket(`"type":"event","channel":"{room}",` + offeredPayload)},
	{name: "ws batch", needs: write, stores: "publish", do: action("batch", batchOfOne)},
	{name: "ws batch reaching further", needs: admin, stores: "publish", do: action("batch", batchWithVault)},
	{name: "ws edit", needs: author, stores: "edit", do: action("edit", theMessage+","+offeredPayload)},
	{name: "ws delete", needs: author, stores: "delete", do: action("delete", theMessage)},
	{name: "ws erase message", needs: author, stores: "erase", do: action("delete", theMessage+`,"erase":true`)},
	{name: "ws history", needs: read, shows: roomText, do: action("history", theRoom)},
	{name: "ws presence", needs: read, shows: watcher, do: action("presence", theRoom)},
	{name: "ws unread", needs: read, shows: `"unread"`, do: action("unread", theRoom)},
	{name: "ws mark read", needs: read, shows: "{id}", do: action("mark_read", theRoom)},
	{name: "ws leave", needs: known, do: action("leave", theRoom)},
	{name: "ws channels", needs: known, shows: "{id}", do: action("channels", `"after":"{stem}"`)},
	{name: "ws inbox", needs: known, shows: roomText, before: joinRoom, do: action("inbox", `"after":"{stem}"`)},
	{name: "ws inbox by pattern", needs: known, shows: roomText, do: action("inbox", `"pattern":"{all}"`)},
	{name: "ws renew", needs: known, shows: "expires_at", do: action("renew", `"token":"{token}"`)},
	{name: "ws subscribe", needs: read, shows: watcher, do: subscription("{room}", `"history":1`)},
	{name: "ws resume", needs: read, shows: roomText, do: subscription("{room}", `"after":"{cursor}"`)},
	{name: "ws pattern", needs: read, shows: roomText, do: subscription("{all}", `"after":"{cursor}"`)},
	{name: "ws pattern history", needs: read, shows: roomText, do: subscription("{all}", `"history":5`)},
	{name: "ws every channel", needs: listen, shows: roomText, before: postElsewhere, do: subscription("*", `"after":"{cursor}"`)},
	{name: "ws durable", needs: read, shows: roomText, stores: "cursor", do: subscription("{room}", `"durable":"d","after":"{cursor}"`)},
	{name: "ws durable resume", needs: read, shows: roomText, before: leaveCursor(`"durable":"d",`), do: subscription("{room}", `"durable":"d"`)},
	{name: "ws client key resume", needs: read, shows: roomText, before: leaveCursor("", "client_key={stem}"), do: restoration},
	{name: "ws unsubscribe", needs: known, do: overSocket(`"type":"unsubscribe","channel":"{room}"`)},
}

const (
	elsewhere      = "elsewhere.news"
	theRoom        = `"channel":"{room}"`
	theMessage     = theRoom + `,"id":"{id}"`
	offeredPayload = `"payload":{"kind":"Text","data":"{offered}"}`
	batchOfOne     = `"messages":[{` + theRoom + `,` + offeredPayload + `}]`
	batchWithVault = `"messages":[{` + theRoom + `,` + offeredPayload + `},{"channel":"{vault}"}]`
)

func outcomeOf(r wstest.Response) outcome {
	var problem struct{ Reason string }
	if r.Status/100 != 2 && (json.Unmarshal([]byte(r.Body), &problem) != nil || problem.Reason == "") {
		problem.Reason = r.Body
	}
	return outcome{refusal: problem.Reason, seen: r.Body}
}

func overHTTP(request, body string) attempt {
	return func(s *scene) outcome { return outcomeOf(s.call(s.token, s.fill(request), s.fill(body))) }
}

// overSSE reads up to the room's message, which is the scene's last.
func overSSE(path string, headers ...string) attempt {
	return func(s *scene) (o outcome) {
		var filled []string
		for _, header := range headers {
			filled = append(filled, s.fill(header))
		}
		events, refusal := s.openStream(s.token, s.fill(path), filled...)
		if events == nil {
			return outcomeOf(refusal)
		}
		defer events.close()
		for data := "-"; data != "" && !strings.Contains(data, roomText); o.seen += data {
			_, data = events.next()
		}
		return o
	}
}

// converse connects, sends the envelopes without waiting to be admitted, and reads
// until an error comes or an envelope is the last.
func converse(s *scene, last func(wstest.Envelope) bool, params []string, envelopes ...string) (o outcome) {
	p := wstest.Dial(s.t, s.Addr, wstest.Batch, params...)
	defer p.Drop()
	p.SendRaw(append([]string{connectWith(s.token).String()}, envelopes...)...)
	for {
		e := p.Next()
		if o.seen += string(e.Raw); e.Type == "error" {
			o.refusal = e.Data().Reason
			break
		}
		if last(e) {
			break
		}
	}
	// Whatever would follow a refusal comes before the close. The server may have closed already.
	_ = p.Write(`{"type":"disconnect"}`)
	for e, err := p.Read(); err == nil; e, err = p.Read() {
		o.seen += string(e.Raw)
	}
	return o
}

func overSocket(fields string) attempt {
	return func(s *scene) outcome {
		return converse(s, func(e wstest.Envelope) bool { return e.RefID == "op" }, nil, s.fill(`{"id":"op",`+fields+`}`))
	}
}

func action(name, data string) attempt {
	return overSocket(`"type":"request","payload":` + wstest.JSONPayload(`{"action":"`+name+`",`+data+`}`))
}

// postElsewhere ends the wait of a caller who may read other channels, but not the room.
func postElsewhere(s *scene) { s.post(s.admin, elsewhere, "") }

func endsReading(e wstest.Envelope) bool { return e.Text() == roomText || e.Channel == elsewhere }

func subscription(name, metadata string) attempt {
	return func(s *scene) outcome {
		return converse(s, endsReading, nil, s.fill(wstest.Message{Type: "subscribe", Channel: name, Metadata: metadata}.String()))
	}
}

func restoration(s *scene) outcome {
	return converse(s, endsReading, []string{s.fill("client_key={stem}")})
}

// joinRoom puts the room in the caller's inbox, at a time when it could read it.
func joinRoom(s *scene) {
	if s.caller.refusal == "" {
		s.must(s.earlierToken, s.fill("PUT /v1/channels/{room}/read"), "")
	}
}

// leaveCursor subscribes as the caller, at a time when it could read the room.
func leaveCursor(metadata string, params ...string) func(*scene) {
	return func(s *scene) {
		if s.caller.refusal != "" {
			return
		}
		p := s.connect(s.earlierToken, s.fill(strings.Join(params, "&")))
		defer p.Drop()
		p.Subscribe(s.fill("{room}"), s.fill(metadata+`"after":"{cursor}","manual_ack":true`))
	}
}
