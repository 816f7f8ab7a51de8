package wstest

import (
	"errors"
	"fmt"
	"strings"

	"github.com/coder/websocket"
)

// Message is an envelope to send. Payload is its wire form, and Metadata is the
// members of an object without the braces. Empty fields are left out.
type Message struct {
	ID, Type, Channel, RefID, Payload, Metadata string
}

func (m Message) String() string {
	fields := []string{}
	for _, field := range [][2]string{{"id", m.ID}, {"type", m.Type}, {"channel", m.Channel}, {"ref_id", m.RefID}} {
		if field[1] != "" {
			fields = append(fields, Quote(field[0])+":"+Quote(field[1]))
		}
	}
	if m.Payload != "" {
		fields = append(fields, `"payload":`+m.Payload)
	}
	if m.Metadata != "" {
		fields = append(fields, `"metadata":{`+m.Metadata+`}`)
	}
	return "{" + strings.Join(fields, ",") + "}"
}

func (p *Peer) must(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}

// Send sends a message, giving it an id if it has none, and returns the id.
func (p *Peer) Send(m Message) string {
	p.t.Helper()
	if m.ID == "" {
		p.lastID++
		m.ID = fmt.Sprint("m", p.lastID)
	}
	p.must(p.Write(m.String()))
	return m.ID
}

// SendRaw sends envelopes as they are given; see [Peer.Write].
func (p *Peer) SendRaw(envelopes ...string) {
	p.t.Helper()
	p.must(p.Write(envelopes...))
}

// SendBinary sends any bytes as one binary message.
func (p *Peer) SendBinary(data []byte) {
	p.t.Helper()
	p.must(p.write(websocket.MessageBinary, data))
}

// Next returns what comes next.
func (p *Peer) Next() Envelope {
	p.t.Helper()
	e, err := p.Read()
	p.must(err)
	return e
}

// Answer waits for the answer to a message. What it passes over is kept for Next.
func (p *Peer) Answer(id string) Envelope {
	p.t.Helper()
	for i, e := range p.skipped {
		if e.RefID == id {
			p.skipped = append(p.skipped[:i], p.skipped[i+1:]...)
			return e
		}
	}
	for {
		e, err := p.read()
		if p.must(err); e.RefID == id {
			return e
		}
		p.skipped = append(p.skipped, e)
	}
}

// Ask sends a message and returns its answer, which must have the given type.
func (p *Peer) Ask(m Message, answerType string) Envelope {
	p.t.Helper()
	e := p.Answer(p.Send(m))
	if e.Type != answerType {
		p.t.Fatalf("%.300s was answered by %v; want %s", m, e, answerType)
	}
	return e
}

// Connect greets the server and returns the connection's id.
func (p *Peer) Connect(metadata ...string) string {
	p.t.Helper()
	return p.Ask(Message{Type: "connect", Metadata: strings.Join(metadata, ",")}, "ack").Metadata.ConnID
}

// Publish publishes text and returns the receipt.
func (p *Peer) Publish(channel, text string, metadata ...string) Data {
	p.t.Helper()
	return p.Ask(Message{Type: "publish", Channel: channel, Payload: TextPayload(text), Metadata: strings.Join(metadata, ",")}, "ack").Data()
}

// Subscribe subscribes and returns the response's data.
func (p *Peer) Subscribe(channel string, metadata ...string) Data {
	p.t.Helper()
	return p.Ask(Message{Type: "subscribe", Channel: channel, Metadata: strings.Join(metadata, ",")}, "response").Data()
}

// Request sends a request with the given Json data and returns the response.
func (p *Peer) Request(data string) Envelope {
	p.t.Helper()
	return p.Ask(Message{Type: "request", Payload: JSONPayload(data)}, "response")
}

// Sync makes a round trip, and so answers every ping that was sent before it.
func (p *Peer) Sync() {
	p.t.Helper()
	p.Ask(Message{Type: "ping"}, "pong")
}

// Expect reads one delivery for each text, with nothing in between, and returns the last.
func (p *Peer) Expect(texts ...string) (e Envelope) {
	p.t.Helper()
	for _, text := range texts {
		if e = p.Next(); e.Type != "publish" || e.Text() != text {
			p.t.Fatalf("got %v; want the message %.100q", e, text)
		}
	}
	return e
}

// Notice reads a notice of the given event.
func (p *Peer) Notice(event string) Envelope {
	p.t.Helper()
	e := p.Next()
	if e.Type != "ack" || e.Metadata.Event != event {
		p.t.Fatalf("got %v; want a %s notice", e, event)
	}
	return e
}

// Closed reads until the connection ends, which must be with the given code. It
// returns the reason and what came before.
func (p *Peer) Closed(code websocket.StatusCode) (reason string, before []Envelope) {
	p.t.Helper()
	for {
		e, err := p.Read()
		if err == nil {
			before = append(before, e)
			continue
		}
		closed, _ := errors.AsType[websocket.CloseError](err)
		if closed.Code != code {
			p.t.Fatalf("the connection ended with %v; want code %d", err, code)
		}
		return closed.Reason, before
	}
}
