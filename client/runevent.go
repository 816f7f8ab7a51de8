package client

import (
	"encoding/json"
	"net/http"
	"unicode/utf8"

	"github.com/annal-project/annal/protocol/mtw"
)

// The types of a [RunEvent].
const (
	RunTask         = "task"           // the first event; Message has the task
	RunState        = "state"          // a worker took the run, gave it back or restarted it
	RunText         = "text"           // a chunk of the answer
	RunToolCall     = "tool_call"      // a tool call that waits for its result
	RunPastToolCall = "past_tool_call" // one that has its result, or whose run has ended or restarted since
	RunToolResult   = "tool_result"
	RunEnd          = "end"
	RunOther        = "other" // such as the header of a stream, or a record that was erased; see Message
)

// RunEvent is one record of a run.
type RunEvent struct {
	Type string
	// Text is to be appended to the answer. The end may have some too.
	Text string
	// ToolCall is set only if the call still waits for its result. Otherwise PastToolCall is, for display.
	ToolCall, PastToolCall *ToolCall
	ToolResult             *ToolResult
	// State is "queued" or "running" or, at the end, "completed", "failed", "cancelled" or "interrupted".
	State string
	// Restart says that the text so far is abandoned.
	Restart bool
	// Err is an [*Error] at the end of a run that did not complete.
	Err     error
	Message Message
}

func newRunEvent(m *Message) RunEvent {
	event, data := RunEvent{Type: RunOther, Message: *m}, jsonData(m.Payload)
	switch t := mtw.Type(m.Event); t {
	case mtw.TypeAgentChunk, mtw.TypeStream:
		if event.Type, event.Text = RunText, stringMember(data, "text"); m.Payload.Kind == mtw.KindText {
			event.Text = string(m.Payload.Data)
		}
	case mtw.TypeAgentTask, mtw.TypeRequest:
		event.Type, event.State = RunTask, "queued"
	case mtw.TypeEvent:
		event.Type, event.State, event.Restart = RunState, stringMember(m.Metadata, "state"), boolMember(m.Metadata, "restart")
	case eventReset: // the server's log was replaced, and the run comes again from its task
		event.Restart = true
	case mtw.TypeAgentToolCall:
		if data != nil {
			call := &ToolCall{ID: stringMember(data, "id"), Name: stringMember(data, "name"), Arguments: member(data, "arguments")}
			event.Type, event.ToolCall = RunToolCall, call
			if boolMember(m.Metadata, "served") { // the agent runs it itself
				event.Type, event.ToolCall, event.PastToolCall = RunPastToolCall, nil, call
			}
		}
	case mtw.TypeAgentToolResult:
		if data != nil {
			event.Type, event.ToolResult = RunToolResult, new(decodeToolResult(data))
		}
	default:
		if event.State = stringMember(m.Metadata, "state"); event.State == "" {
			break
		}
		if event.Type = RunEnd; t == mtw.TypeError {
			event.Err = runError(event.State, data)
		} else if m.Payload.Kind == mtw.KindText {
			event.Text = string(m.Payload.Data)
		}
	}
	return event
}

func jsonData(p Payload) []byte {
	if p.Kind != mtw.KindJSON {
		return nil
	}
	return p.Data
}

// runError reads why a run did not complete. A worker's own error may have only a message, and an erased one has nothing.
func runError(state string, data []byte) *Error {
	failure := Error{Code: http.StatusInternalServerError, Reason: state, Message: "the run ended as " + state}
	_ = json.Unmarshal(data, &failure) // what it cannot read keeps the values above
	return &failure
}

// ToolCall is a worker's request that the requester run a tool.
type ToolCall struct {
	ID        string          `json:"id"`
	Name      string          `json:"name"`
	Arguments json.RawMessage `json:"arguments,omitempty"`
}

// ToolResult answers a [ToolCall].
type ToolResult struct {
	ID      string // the call's
	Content string // if it was sent as JSON other than a string, that JSON
	IsError bool
}

func (r ToolResult) encode() ([]byte, error) {
	if !utf8.ValidString(r.Content) {
		return nil, badRequest("the tool's result is not valid UTF-8")
	}
	return fields{"toolCallId": r.ID, "content": mtw.AppendString(nil, r.Content), "isError": r.IsError}.appendTo(nil), nil
}

func decodeToolResult(data []byte) ToolResult {
	content := member(data, "content")
	result := ToolResult{ID: stringMember(data, "toolCallId"), Content: string(content), IsError: boolMember(data, "isError")}
	if len(content) > 0 && content[0] == '"' {
		result.Content, _ = mtw.String(content) // checked when the envelope was decoded
	}
	return result
}
