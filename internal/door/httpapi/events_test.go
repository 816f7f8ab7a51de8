package httpapi_test

import (
	"bufio"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

type stream struct {
	t     *testing.T
	lines *bufio.Reader
	io.Closer
}

// event holds an event's fields by name. A comment has the empty name.
type event map[string]string

func listen(t *testing.T, s *testserver.Server, path string, headers ...string) stream {
	t.Helper()
	response, err := wstest.Start("GET", s.URL+"/v1/channels/"+path, "", headers...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { response.Body.Close() })
	equal(t, "the content type", response.Header.Get("Content-Type"), "text/event-stream; charset=utf-8")
	return stream{t, bufio.NewReader(response.Body), response.Body}
}

func (s stream) next() event {
	s.t.Helper()
	for e := (event{}); ; {
		line, err := s.lines.ReadString('\n')
		if err != nil || strings.Contains(line, "\r") {
			s.t.Fatalf("read %q, %v", line, err)
		}
		if line == "\n" {
			return e
		}
		name, value, _ := strings.Cut(line[:len(line)-1], ": ")
		e[name] += value
	}
}

func (s stream) envelope(name string) (e wstest.Envelope, id string) {
	s.t.Helper()
	got := s.next()
	e, err := wstest.Parse([]byte(got["data"]))
	if err != nil || got["event"] != name {
		s.t.Fatalf("got %v (%v); want an event named %q", got, err, name)
	}
	return e, got["id"]
}

func (s stream) expect(texts ...string) {
	s.t.Helper()
	for _, text := range texts {
		e, id := s.envelope("")
		equal(s.t, "the event", id+" "+e.Text(), e.ID+" "+text)
	}
}

func TestEventsResumeFromLastEventID(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	cursor := listen(t, s, "room/events").next()["id"]
	ids := post(t, s, "room", "a", "b", "c")
	s.Restart()
	wants := map[string]stream{
		"a b c live": listen(t, s, "room/events", "Last-Event-ID: "+cursor),
		"b c live":   listen(t, s, "room/events?history=1", "Last-Event-ID: "+ids[0]),
		"c live":     listen(t, s, "room.**/events?history=1"),
		"live":       listen(t, s, "room/events?after="+ids[2]),
	}
	post(t, s, "room", "live")
	for want, events := range wants {
		equal(t, "the length of the opening id", len(events.next()["id"]), len(cursor))
		events.expect(strings.Fields(want)...)
	}
}

func TestLineBreaksCannotEndAnEvent(t *testing.T) {
	t.Parallel()
	const text = "a\r\n\r\nevent: forged\n"
	s := testserver.Start(t)
	p := wstest.Dial(t, s.Addr, wstest.Text)
	p.Publish("room", text, "\"note\":[\n\n]")
	post(t, s, "room", "[1,\r\n\r\n9007199254740993]")
	events := listen(t, s, "room/events?since=0")
	events.next()
	events.expect(text)
	e, _ := events.envelope("")
	equal(t, "the data", strings.Join(strings.Fields(string(e.Payload.Data)), ""), "[1,9007199254740993]")
}

func TestEventsResetOnACursorFromAnotherLog(t *testing.T) {
	t.Parallel()
	foreign := post(t, testserver.Start(t), "room", "x")[0]
	s := testserver.Start(t)
	post(t, s, "room", "a", "b")
	events := listen(t, s, "room/events", "Last-Event-ID: "+foreign)
	notice, id := events.envelope("reset")
	equal(t, "the reset's id", id, notice.Metadata.Cursor)
	events.expect("a", "b")
	events = listen(t, s, "room/events", "Last-Event-ID: "+id)
	events.next()
	events.expect("a", "b")
}

func TestIdleStreamOutlivesTheWriteTimeout(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, func(c *config.Config) {
		c.Timeouts.Ping, c.Timeouts.Write = config.Duration(400*time.Millisecond), config.Duration(300*time.Millisecond)
	})
	events := listen(t, s, "room/events")
	events.next()
	equal(t, "the comment", events.next()[""], "keep-alive")
}

func TestStreamEndsWhenItsReaderGoesOrStalls(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, func(c *config.Config) { c.Timeouts.Write = config.Duration(500 * time.Millisecond) })
	members := func() int {
		return len(wstest.Get[struct{ Members []any }](t, s.URL+"/v1/channels/room/presence").Members)
	}
	leaving := listen(t, s, "room/events")
	listen(t, s, "room/events")
	equal(t, "the member count", members(), 2)
	leaving.Close()
	wstest.Eventually(t, "one has left", func() bool { return members() == 1 })
	for range 16 { // more than the kernel buffers
		post(t, s, "room", strings.Repeat("x", 1<<20))
	}
	wstest.Eventually(t, "the other is cut", func() bool { return members() == 0 })
}
