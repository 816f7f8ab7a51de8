package acceptance

import (
	"encoding/base64"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/internal/webwiretest"
)

func init() {
	const publish = `annal.Channels.publish {` + theRoom + `,"payload":{"Text":"{offered}"}}`
	operations = append(operations, []operation{
		{name: "webwire publish", needs: write, stores: "publish", do: overWebwire("", publish, "")},
		{name: "webwire history", needs: read, shows: roomText, do: overWebwire("", `annal.Channels.history {`+theRoom+`}`, "")},
		{name: "webwire history of the vault", needs: admin, shows: vaultText, do: overWebwire("", `annal.Channels.history {"channel":"{vault}"}`, "")},
		{name: "webwire resume", needs: read, shows: roomText, do: overWebwire("", `annal.Channels.subscribe {`+theRoom+`,"after":"{cursor}"}`, roomText)},
		{name: "webwire pattern", needs: read, shows: roomText, do: overWebwire("", `annal.Channels.subscribe {"channel":"{all}","after":"{cursor}"}`, roomText)},
		{name: "webwire unsubscribe", needs: known, do: overWebwire("", `annal.Channels.unsubscribe {`+theRoom+`}`, "")},
		{name: "webwire key", needs: known, stores: "ledger", do: overWebwire("client_key={stem}", `annal.Channels.unsubscribe {`+theRoom+`}`, "")},
		{name: "webwire register", needs: admin, stores: "register", do: overWebwire("", `annal.Services.register {"service":"{room}"}`, "")},
		{name: "webwire call", needs: write, do: overWebwire("", "{room}.ask {offered}", "")},
	}...)
}

var webwireRefusal = regexp.MustCompile(`^(?:4 1 1 \w+ |3 1 1 \{"Err".*?"reason":")(\w+)`)

// overWebwire makes one request and, unless it is refused, reads until a frame has the given text.
func overWebwire(query, request, until string) attempt {
	return func(s *scene) (o outcome) {
		p, refusal := webwiretest.Open(s.t, s.Addr, s.fill(query), bearer(s.token)...)
		if p == nil {
			return outcomeOf(refusal)
		}
		defer p.Drop()
		o.seen = p.Ask("2 1 "+s.fill(request), "… 1 1 …")
		if found := webwireRefusal.FindStringSubmatch(o.seen); found != nil {
			o.refusal = found[1]
		}
		for o.refusal == "" && !strings.Contains(o.seen, until) {
			o.seen += p.Next()
		}
		p.Send("-1")
		o.seen += strings.Join(p.Closed(1000, "normal"), "")
		return o
	}
}

func TestAWebwireKeyIsNotACredential(t *testing.T) {
	t.Parallel()
	s := start(t)
	wide := s.Token(claims{"sub": "ada", "subscribe": "room", "serve": "Math"})
	p := webwiretest.Dial(t, s.Addr, "client_key=k", "Authorization: Key "+wide)
	id := s.post(s.admin, "room", roomText)
	p.Ask(`2 1 annal.Channels.subscribe {"channel":"room","history":1}`, `3 1 1 {"Ok"…`)
	p.Want("1 2 …" + roomText + "…")
	p.Ask(`2 2 annal.Channels.history {"channel":"room"}`, "3 3 2 …"+roomText+"…")
	p.Ask(`2 3 annal.Services.register {"service":"Math"}`, `3 4 3 {"Ok":null}`)
	p.Drop()

	narrow := base64.StdEncoding.EncodeToString([]byte("ada:" + s.tokenFor("ada", "elsewhere")))
	p = webwiretest.Dial(t, s.Addr, "client_key=k&last_id=1", "Authorization: Basic "+narrow)
	p.Want(`1 2 annal.Peer.withheld {"id":"` + id + `"}`)
	p.Want(`3 3 2 {"Ok":{"has_more":false,"messages":[]}}`)
	p.Want(`3 4 3 {"Ok":null}`)
	p.Want(`1 5 annal.Peer.unsubscribed {"name":"room","reason":"forbidden"}`)
	p.Want(`1 6 annal.Peer.unregistered {"name":"Math","reason":"forbidden"}`)
	if s.onDisk(tailOf(wide)) {
		t.Error("the token is on the disk")
	}
}

func TestWebwireConnectionsEndWithTheirStanding(t *testing.T) {
	t.Parallel()
	s := start(t)
	for _, query := range []string{"", "client_key=k"} {
		p := webwiretest.Dial(t, s.Addr, query, bearer(s.tokenFor("ada", "room"))...)
		p.Ask(`2 1 annal.Channels.subscribe {"channel":"room"}`, `3 1 1 {"Ok"…`)
		s.must(s.admin, "POST /v1/principals/ada/kick", "")
		s.post(s.admin, "room", roomText)
		if before := strings.Join(p.Closed(closeKicked, "kicked"), ""); strings.Contains(before, roomText) {
			t.Errorf("%s came after the kick", before)
		}
	}
	brief := s.Token(claims{"sub": "bob", "exp": time.Now().Add(500 * time.Millisecond)})
	if p, refusal := webwiretest.Open(t, s.Addr, "token="+brief); p != nil {
		p.Closed(closeExpired, "token_expired")
	} else if outcomeOf(refusal).refusal != "token_expired" { // on a slow machine
		t.Errorf("refused with %s", refusal.Body)
	}
}
