package wstest

import "encoding/json"

// RunMetadata has the keys that the server sets on a run's records.
type RunMetadata struct {
	Run, State, Agent string
	Index, Outputs    uint64
	Resumed           bool
}

// Run decodes the metadata of a run's record.
func (e Envelope) Run() RunMetadata {
	var parsed struct{ Metadata RunMetadata }
	_ = json.Unmarshal(e.Raw, &parsed) // what does not fit is left zero
	return parsed.Metadata
}

// Register makes the peer a worker for an agent. Each option is a JSON member.
func (p *Peer) Register(agent string, options ...string) Envelope {
	p.t.Helper()
	data := `{"action":"agent.register","agent":` + Quote(agent)
	for _, option := range options {
		data += "," + option
	}
	return p.Request(data + "}")
}

// StartTask sends an agent a task under the given id, and returns the run.
func (p *Peer) StartTask(id, agent, text string) string {
	p.t.Helper()
	ack := p.Ask(Message{ID: id, Type: "agent_task", Payload: TextPayload(text), Metadata: `"agent":` + Quote(agent)}, "ack")
	var data struct{ Run string }
	p.must(json.Unmarshal(ack.Payload.Data, &data))
	return data.Run
}

// Want reads the next message, which must have the given type and ref_id.
func (p *Peer) Want(kind, refID string) Envelope {
	p.t.Helper()
	e := p.Next()
	if e.Type != kind || e.RefID != refID {
		p.t.Fatalf("got %v; want %s with ref_id %q", e, kind, refID)
	}
	return e
}

// Output sends a worker's message about a run, and waits until it is stored.
func (p *Peer) Output(kind, run, payload string) {
	p.t.Helper()
	p.Ask(Message{Type: kind, RefID: run, Payload: payload}, "ack")
}
