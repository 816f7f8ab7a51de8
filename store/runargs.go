package store

import (
	"encoding/binary"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/internal/pack"
	"github.com/annal-project/annal/wal"
)

// RunPrefix begins the name of the channel that holds a run's records.
const RunPrefix = "_run."

// RunChannel names a run's channel.
func RunChannel(run ulid.ULID) string { return RunPrefix + run.String() }

// RunOf returns the run that a channel belongs to, if any.
func RunOf(channel string) (ulid.ULID, bool) {
	text, found := strings.CutPrefix(channel, RunPrefix)
	if !found {
		return ulid.ULID{}, false
	}
	id, err := ulid.ParseStrict(text)
	return id, err == nil
}

// IsRunKind reports whether records of a kind are part of a run's channel.
func IsRunKind(kind wal.Kind) bool { return KindTask <= kind && kind <= KindEnd }

// TaskArgs are the arguments of the record that starts a run.
type TaskArgs struct {
	Size uint64 `json:"-"` // as in MessageArgs
	// Handler is an agent's name or, for a Request, a channel.
	Handler string `json:"handler"`
	Request bool   `json:"request,omitempty"`
	// Chat is the channel that the run is tied to. The next record is its message there.
	Chat   string    `json:"chat,omitempty"`
	Parent ulid.ULID `json:"parent,omitzero"`
	// In milliseconds: the limit on the whole run (0 for none), on silence, and on
	// silence while a tool call is unanswered.
	Timeout  uint64 `json:"timeout_ms,omitempty"`
	Idle     uint64 `json:"idle_ms"`
	ToolWait uint64 `json:"tool_wait_ms"`
	// Cause is the message that the task was made from, if any.
	Cause ulid.ULID `json:"cause,omitzero"`
}

// Append encodes the arguments.
func (a TaskArgs) Append(dst []byte) []byte {
	dst = append(binary.AppendUvarint(dst, a.Size), pack.Flags(a.Request))
	dst = append(wal.AppendField(wal.AppendField(dst, a.Handler), a.Chat), a.Parent[:]...)
	if dst = pack.AppendUints(dst, a.Timeout, a.Idle, a.ToolWait); a.Cause.IsZero() {
		return dst
	}
	return append(dst, a.Cause[:]...)
}

// ParseTaskArgs decodes the arguments.
func ParseTaskArgs(args []byte) TaskArgs {
	f := wal.ReadFields(args)
	return TaskArgs{
		Size: f.Uint(), Request: f.Byte()&1 != 0, Handler: f.String(), Chat: f.String(), Parent: f.ID(),
		Timeout: f.Uint(), Idle: f.Uint(), ToolWait: f.Uint(), Cause: f.ID(),
	}
}

// RunArgs are the arguments of a run's later records.
type RunArgs struct {
	Size uint64 `json:"-"` // as in MessageArgs
	// Request and Streamed choose the record's message type.
	Request  bool `json:"-"`
	Streamed bool `json:"-"`
	// Index counts the worker's outputs, from 1. It is 0 on other records.
	Index uint64 `json:"index,omitempty"`
	RunDetails
}

// RunDetails are the arguments that a plain chunk does without.
type RunDetails struct {
	// State is what an assignment or an end leaves the run in.
	State RunState `json:"state,omitempty"`
	// Reason is a fixed word for why the server ended it.
	Reason   string `json:"reason,omitempty"`
	WorkerID string `json:"worker_id,omitempty"`
	Attempt  uint64 `json:"attempt,omitempty"`
	// Restart abandons the output so far.
	Restart bool `json:"restart,omitempty"`
	// Served marks a tool call that the worker answers itself.
	Served bool `json:"served,omitempty"`
	// ToolID is a digest of a tool call's id.
	ToolID       string `json:"-"`
	Tool         string `json:"tool,omitempty"`
	InputTokens  uint64 `json:"input_tokens,omitempty"`
	OutputTokens uint64 `json:"output_tokens,omitempty"`
}

// Append encodes the arguments.
func (a RunArgs) Append(dst []byte) []byte {
	dst = binary.AppendUvarint(append(binary.AppendUvarint(dst, a.Size), pack.Flags(a.Request, a.Streamed, a.Restart, a.Served)), a.Index)
	if a.RunDetails == (RunDetails{}) {
		return dst
	}
	dst = pack.AppendUints(append(dst, byte(a.State)), a.Attempt, a.InputTokens, a.OutputTokens)
	return pack.AppendStrings(dst, a.Reason, a.WorkerID, a.ToolID, a.Tool)
}

// ParseRunArgs decodes the arguments.
func ParseRunArgs(args []byte) (a RunArgs) {
	f := wal.ReadFields(args)
	a.Size = f.Uint()
	set := f.Byte()
	a.Request, a.Streamed, a.Restart, a.Served = set&1 != 0, set&2 != 0, set&4 != 0, set&8 != 0
	if a.Index = f.Uint(); f.More() {
		a.State, a.Attempt, a.InputTokens, a.OutputTokens = RunState(f.Byte()), f.Uint(), f.Uint(), f.Uint()
		a.Reason, a.WorkerID, a.ToolID, a.Tool = f.String(), f.String(), f.String(), f.String()
	}
	return a
}
