package provider

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"strings"
	"sync"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
)

// maxCallsInTurn is as many as the broker lets a run leave unanswered.
const maxCallsInTurn = 128

// vet gives each call an id that is new in the run, which some servers do not, and rejects
// those that no requester could run. Providers refuse a history with broken arguments, so
// those move into the rejection.
func (r *run) vet(calls []*part) {
	for _, call := range calls {
		if call.ID == "" || r.callIDs[call.ID] {
			call.ID = "call_" + rand.Text()
		}
		r.callIDs[call.ID] = true
		call.Text = cmp.Or(strings.TrimSpace(call.Text), "{}")
		if call.Text[0] != '{' || mtw.ValidateJSON([]byte(call.Text)) != nil || mtw.ValidateJSON(callPayload(call).Data) != nil {
			call.Text, call.Rejected = "{}", fmt.Sprintf("the arguments are not a valid JSON object: %.500s", call.Text)
		}
		if !r.offers(call.Name) {
			call.Name, call.Rejected = cmp.Or(call.Name, "unnamed"), fmt.Sprintf("there is no tool called %.64q", call.Name)
		}
		if path, isPath := r.paths[call.Name]; isPath && call.Rejected == "" {
			path.aim(call)
		}
	}
}

func callPayload(call *part) mtw.Payload {
	data := mtw.AppendString([]byte(`{"id":`), call.ID)
	data = mtw.AppendString(append(data, `,"name":`...), call.Name)
	data = append(append(data, `,"params":`...), call.Text...)
	return mtw.Payload{Kind: mtw.KindJSON, Data: append(data, '}')}
}

type result struct {
	content string
	isError bool
}

// results holds a run's tool results until they are wanted. The broker takes one for each call.
type results struct {
	mu      sync.Mutex
	byCall  map[string]result
	arrived chan struct{}
}

func newResults() *results {
	return &results{byCall: map[string]result{}, arrived: make(chan struct{}, 1)}
}

func (rs *results) add(data []byte) {
	id := asText(replay.Member(data, "toolCallId", "tool_call_id"))
	content := asText(replay.Member(data, "content", "result"))
	if isBlank(content) { // which neither API accepts
		content = "(no output)"
	}
	rs.mu.Lock()
	rs.byCall[id] = result{content, string(replay.Member(data, "isError", "is_error")) == "true"}
	rs.mu.Unlock()
	select {
	case rs.arrived <- struct{}{}:
	default:
	}
}

func (rs *results) has(id string) bool {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	_, found := rs.byCall[id]
	return found
}

// fill waits until the call has its result.
func (rs *results) fill(ctx context.Context, call *part) error {
	if call.Rejected != "" {
		call.result = result{call.Rejected, true}
		return nil
	}
	for {
		rs.mu.Lock()
		found, ok := rs.byCall[call.ID]
		rs.mu.Unlock()
		if call.result = found; ok {
			return nil
		}
		select {
		case <-rs.arrived:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
