package mist

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mist"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
)

// maxAncestors bounds the walk up to the run that names a trace.
const maxAncestors = 32

// trace streams every span of a trace, a page at a time.
func (d *Door) trace(c *call) error {
	id, channel := c.r.PathValue("id"), mist.Channel(mist.TypeTraceSpan)
	body := append(mtw.AppendString([]byte(`{"trace_id":`), id), `,"spans":[`...)
	c.Header().Set("Content-Type", "application/json")
	found := false
	for after, more := (ulid.ULID{}), true; more; {
		page, err := c.session.Tagged(channel, id, after)
		if err != nil {
			return abortIf(found, err)
		}
		for _, m := range page.Messages {
			var span mist.TraceSpan
			after = m.ID
			if e, err := mist.Parse(m.Payload.Data); err == nil && e.DecodePayload(&span) == nil && span.TraceID == id { // an edit may have changed it
				if found {
					body = append(body, ',')
				}
				body, found = append(body, e.Payload...), true
			}
		}
		if more = page.HasMore; more && found {
			if _, err := c.Write(body); err != nil {
				return nil //nolint:nilerr // the peer has gone
			}
			body = body[:0]
		}
	}
	if !found {
		return broker.NotFound.Errorf("trace not found")
	}
	c.writeJSON(append(body, "]}"...))
	return nil
}

// abortIf cuts an answer that has begun, so that the peer does not take part for the whole.
func abortIf(begun bool, err error) error {
	if begun {
		panic(http.ErrAbortHandler)
	}
	return err
}

// runSpans writes a run that has ended as trace.span envelopes, one on each line.
func (d *Door) runSpans(c *call) error {
	params := door.NewParams(map[string]string{"id": c.r.PathValue("id")})
	id := params.NeededID("id")
	if err := params.Err(); err != nil {
		return c.session.Refuse("run", "", err)
	}
	run, err := c.session.Run(id)
	if err != nil {
		return err
	}
	if run.EndedAt == 0 {
		return &broker.Error{Code: http.StatusConflict, Reason: "run_open", Message: fmt.Sprintf("run %s is %s, and a span needs an end", id, run.State)}
	}
	t := &tracer{run: run, calls: map[string]*mist.TraceSpan{}}
	if t.trace, err = rootOf(c.session, run); err != nil {
		return err
	}
	t.begin()
	c.Header().Set("Content-Type", "application/x-ndjson")
	for span, begun := (broker.Range{After: new(ulid.ULID), Limit: broker.MaxPageSize}), false; ; begun = true {
		page, err := c.session.History(broker.RunChannel(id), span)
		if err != nil {
			return abortIf(begun, err)
		}
		for _, m := range page.Messages {
			t.add(m)
			span.After = &m.ID
		}
		if _, err := c.Write(t.lines); err != nil || !page.HasMore {
			return nil //nolint:nilerr // the peer has gone
		}
		t.lines = t.lines[:0]
	}
}

// rootOf returns the furthest ancestor that the session can learn of.
func rootOf(session *broker.Session, run broker.RunInfo) (root ulid.ULID, err error) {
	root = run.ID
	for i := 0; i < maxAncestors && !run.Parent.IsZero() && err == nil; i++ {
		root = run.Parent
		if run, err = session.Run(root); broker.NotFound.Is(err) {
			return root, nil
		}
	}
	return root, err
}

// tracer turns a run's records into spans: the run, the agent's turns and its tool calls.
// They hold no content, and are the same each time.
type tracer struct {
	run   broker.RunInfo
	trace ulid.ULID
	lines []byte

	// turn is open while the agent is at work, and calls while they have no result.
	turn  *mist.TraceSpan
	turns int
	calls map[string]*mist.TraceSpan
}

func nanos(millis uint64) int64 { return int64(millis) * int64(time.Millisecond) }

func (t *tracer) begin() {
	run := t.run
	span := &mist.TraceSpan{SpanID: run.ID.String(), Operation: "agent.run", StartNS: nanos(run.CreatedAt), Attrs: map[string]any{
		"agent": run.Agent, "state": run.State, "tokens_in": run.InputTokens, "tokens_out": run.OutputTokens,
	}}
	if run.Agent == "" {
		delete(span.Attrs, "agent")
		span.Operation, span.Attrs["channel"] = "request", run.Channel
	}
	if !run.Parent.IsZero() {
		span.ParentID = run.Parent.String()
	}
	t.emit(span, run.EndedAt, run.State == "completed")
}

func (t *tracer) add(m *broker.Message) {
	now := m.ID.Time()
	switch data := m.Delivered().Data; m.Kind {
	case store.KindAssign:
		t.endTurn(now, false)
		if store.ParseRunArgs(m.Args).State != store.Queued {
			t.beginTurn(m)
		}
	case store.KindToolCall:
		t.endTurn(now, true)
		if m.Payload.Kind == mtw.KindJSON { // else it was erased
			id := textMember(data, "id")
			t.calls[id] = t.child(m.ID.String(), "tool.call", now, map[string]any{"tool": textMember(data, "name")})
		}
	case store.KindToolResult:
		if id := textMember(data, "toolCallId"); t.calls[id] != nil {
			t.emit(t.calls[id], now, string(replay.Member(data, "isError")) != "true")
			delete(t.calls, id)
		}
		t.beginTurn(m)
	case store.KindEnd:
		t.endTurn(now, t.run.State == "completed")
		for _, call := range slices.SortedFunc(maps.Values(t.calls), func(a, b *mist.TraceSpan) int { return cmp.Compare(a.SpanID, b.SpanID) }) {
			t.emit(call, now, false)
		}
	}
}

func (t *tracer) beginTurn(m *broker.Message) {
	if t.turn == nil && len(t.calls) == 0 {
		t.turns++
		t.turn = t.child(m.ID.String(), "agent.turn", m.ID.Time(), map[string]any{"turn": t.turns})
	}
}

func (t *tracer) endTurn(now uint64, ok bool) {
	if t.turn != nil {
		t.emit(t.turn, now, ok)
		t.turn = nil
	}
}

func (t *tracer) child(id, operation string, start uint64, attrs map[string]any) *mist.TraceSpan {
	return &mist.TraceSpan{SpanID: id, ParentID: t.run.ID.String(), Operation: operation, StartNS: nanos(start), Attrs: attrs}
}

func (t *tracer) emit(span *mist.TraceSpan, end uint64, ok bool) {
	span.TraceID, span.EndNS, span.Status = t.trace.String(), nanos(end), "error"
	if ok {
		span.Status = "ok"
	}
	id := mist.DeriveID(mist.TypeTraceSpan, span.TraceID+span.SpanID)
	e, _ := mist.New(id, mist.Source, mist.TypeTraceSpan, span.EndNS, span) // strings and integers
	t.lines = append(e.Append(t.lines), '\n')
}
