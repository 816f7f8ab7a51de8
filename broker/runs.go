package broker

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	// maxRunText bounds the text shown for a run. However it is escaped, it fits a frame.
	maxRunText = 1 << 20
	// maxShownPayloads bounds the pending tool calls shown for a run, but for the first.
	maxShownPayloads = 1 << 20
	// maxRunsExamined bounds the work of one listing.
	maxRunsExamined = 100_000
)

// RunInfo describes a run. Times are in Unix milliseconds.
type RunInfo struct {
	ID ulid.ULID `json:"id"`
	// Agent is set for an agent's run, and Channel for a request.
	Agent   string `json:"agent,omitempty"`
	Channel string `json:"channel,omitempty"`
	State   string `json:"state"`
	// Reason says why the server ended it.
	Reason    string    `json:"reason,omitempty"`
	Requester string    `json:"requester"`
	Worker    string    `json:"worker,omitempty"`
	Attempt   uint64    `json:"attempt,omitempty"`
	Parent    ulid.ULID `json:"parent,omitzero"`
	Chat      string    `json:"chat,omitempty"`
	MessageID ulid.ULID `json:"message_id,omitzero"`

	CreatedAt uint64 `json:"created_at"`
	StartedAt uint64 `json:"started_at,omitempty"`
	EndedAt   uint64 `json:"ended_at,omitempty"`
	// FirstChunkMillis is the time from the task to the worker's first output.
	FirstChunkMillis *uint64 `json:"first_chunk_ms,omitempty"`

	Outputs      uint64   `json:"outputs"`
	ToolCalls    uint64   `json:"tool_calls"`
	Tools        []string `json:"tools,omitempty"`
	InputTokens  uint64   `json:"input_tokens"`
	OutputTokens uint64   `json:"output_tokens"`

	// A listing leaves out the rest.

	// Text is the answer so far. Subscribing after Cursor gives exactly what follows it.
	Text      *string   `json:"text,omitempty"`
	Truncated bool      `json:"truncated,omitempty"`
	Cursor    ulid.ULID `json:"cursor,omitzero"`
	// PendingTools are the payloads of the tool calls that have no result.
	PendingTools []json.RawMessage `json:"pending_tools,omitempty"`
	// Result is the payload that completed it, unless that was text. Error is why it did not complete.
	Result *mtw.Payload    `json:"result,omitempty"`
	Error  json.RawMessage `json:"error,omitempty"`
	Erased bool            `json:"erased,omitempty"`
}

func describeRun(run *store.Run) RunInfo {
	handler := handlerOf(run.TaskArgs)
	info := RunInfo{
		ID: run.ID, Agent: handler.Agent, Channel: handler.Channel, State: run.State.String(), Reason: run.Reason,
		Requester: run.Requester, Worker: run.Worker, Attempt: run.Attempt, Parent: run.Parent, Chat: run.Chat, MessageID: run.ChatMessage(),
		CreatedAt: run.ID.Time(), StartedAt: run.StartedAt, EndedAt: run.EndedAt,
		Outputs: run.Outputs, ToolCalls: run.ToolCalls, Tools: run.Tools, InputTokens: run.InputTokens, OutputTokens: run.OutputTokens,
	}
	if run.FirstOutputAt > 0 {
		info.FirstChunkMillis = new(run.FirstOutputAt - run.ID.Time())
	}
	return info
}

// describeInFull reads the run's records up to the one that its state was taken at.
func (b *Broker) describeInFull(run *store.Run) (RunInfo, error) {
	info := describeRun(run)
	var text []byte
	room := maxShownPayloads
	err := b.reader.Each(store.RunChannel(run.ID), run.TextAfter, run.AsOf, func(m *Message) bool {
		info.Cursor, info.Erased = m.ID, info.Erased || m.Form == wal.Erased
		if len(text) <= maxRunText {
			text = append(text, m.Text()...)
		}
		switch kind := m.Payload.Kind; {
		case kind == mtw.KindNone:
		case m.Kind == store.KindToolCall && slices.Contains(run.PendingAt, m.Position):
			if call := m.Delivered().Data; len(call) <= room || info.PendingTools == nil {
				info.PendingTools, room = append(info.PendingTools, call), room-len(call)
			}
		case m.Kind == store.KindEnd && run.State != store.Completed:
			info.Error = m.Payload.Data
		case m.Kind == store.KindEnd && kind != mtw.KindText:
			info.Result = &mtw.Payload{Kind: kind, Data: m.Payload.Data}
		}
		return true
	})
	if info.Cursor.IsZero() && err == nil { // nothing has followed a restart
		var restart wal.Record
		restart, err = b.log.Get(max(run.TextAfter, wal.Position(run.ID)))
		info.Cursor = restart.ID
	}
	if info.Truncated = len(text) > maxRunText; info.Truncated {
		text = bytes.ToValidUTF8(text[:maxRunText], nil)
	}
	info.Text = new(string(text))
	return info, err
}

// Run describes a run, with its text so far.
func (s *Session) Run(id ulid.ULID) (RunInfo, error) {
	return read(s, store.RunChannel(id), details{"action": "run"}, func(principal *Principal) (RunInfo, error) {
		run, err := s.broker.visibleRun(principal, id)
		if err != nil {
			return RunInfo{}, err
		}
		return s.broker.describeInFull(run)
	})
}

// RunFilter selects runs. An empty field selects all.
type RunFilter struct {
	Agent, State, Tool string
	// Principal is the requester or the worker.
	Principal string
	// Channel is a request's, or the chat that a run is tied to.
	Channel string
	Parent  *ulid.ULID
	// Since and Until bound when it was created.
	Since, Until *time.Time
	// Before continues a listing from its Next.
	Before *ulid.ULID
	Limit  int
}

// RunPage is part of a listing, newest first.
type RunPage struct {
	Runs []RunInfo `json:"runs"`
	// HasMore may be set on a short or empty page; go on from Next.
	HasMore bool      `json:"has_more"`
	Next    ulid.ULID `json:"next,omitzero"`
}

func (f *RunFilter) matches(run *store.Run) bool {
	is := func(wanted string, values ...string) bool { return wanted == "" || slices.Contains(values, wanted) }
	handler := handlerOf(run.TaskArgs)
	return is(f.Agent, handler.Agent) && is(f.State, run.State.String()) && is(f.Tool, run.Tools...) &&
		is(f.Principal, run.Requester, run.Worker) && is(f.Channel, handler.Channel, run.Chat) &&
		(f.Parent == nil || *f.Parent == run.Parent) && (f.Before == nil || *f.Before != run.ID)
}

// lastIDAt returns the highest ID with a time that is not later.
func lastIDAt(t time.Time) ulid.ULID {
	id := ulid.ULID([]byte(strings.Repeat("\xff", len(ulid.ULID{}))))
	_ = id.SetTime(uint64(max(t.UnixMilli(), 0))) // a time out of range leaves the highest
	return id
}

// Runs lists the runs that the principal may see.
func (s *Session) Runs(f RunFilter) (RunPage, error) {
	return read(s, "", details{"action": "runs"}, func(principal *Principal) (RunPage, error) {
		page := RunPage{Runs: []RunInfo{}}
		limit, err := pageSize(f.Limit)
		_, badState := lookUp("state", f.State, store.RunStateNames)
		if err = cmp.Or(err, badState); err != nil {
			return page, err
		}
		newest := s.broker.index.Last()
		if f.Until != nil && lastIDAt(*f.Until).Compare(newest) < 0 {
			newest = lastIDAt(*f.Until)
		}
		if f.Before != nil && f.Before.Compare(newest) < 0 {
			newest = *f.Before
		}
		examined := 0
		err = s.broker.index.EachRun(newest, func(run *store.Run) bool {
			if f.Since != nil && int64(run.ID.Time()) < f.Since.UnixMilli() {
				return false
			}
			wanted := f.matches(run) && principal.maySee(run)
			if page.HasMore = examined == maxRunsExamined || wanted && len(page.Runs) == limit; page.HasMore {
				return false
			}
			if examined++; wanted || examined == maxRunsExamined { // else it could name a stranger's run
				page.Next = run.ID
			}
			if wanted {
				page.Runs = append(page.Runs, describeRun(run))
			}
			return true
		})
		if !page.HasMore {
			page.Next = ulid.ULID{}
		}
		return page, err
	})
}
