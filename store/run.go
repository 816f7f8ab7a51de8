package store

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/internal/pack"
	"github.com/annal-project/annal/wal"
)

// RunState is where a run stands.
type RunState uint8

// The states. The last four are final. The numbers are stored, and frozen.
const (
	Queued RunState = 1 + iota
	Running
	Completed
	Failed
	Cancelled
	Interrupted
)

// RunStateNames names every state.
var RunStateNames = map[RunState]string{
	Queued: "queued", Running: "running", Completed: "completed", Failed: "failed", Cancelled: "cancelled", Interrupted: "interrupted",
}

func (s RunState) String() string { return RunStateNames[s] }

// MarshalText gives the state's name.
func (s RunState) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// Final reports whether a run in this state can change no more.
func (s RunState) Final() bool { return s >= Completed }

// maxToolNames bounds the different tools that a run can be found by.
const maxToolNames = 64

// Run is the state of a call, summed up from the headers of its records.
type Run struct {
	ID ulid.ULID
	TaskArgs
	Requester string
	Source    string // the requester's connection

	State  RunState
	Reason string
	// Worker is the principal that has or had the run. Owner names one registration of
	// it, and is the only Source that may add output.
	Worker, WorkerID, Owner string
	Attempt                 uint64
	// TextAfter is the position after which the output is that of the current attempt.
	TextAfter uint64
	// Posted says that its chat message has its final text.
	Posted bool

	// Times are in Unix milliseconds, or 0 if it has not come to that.
	StartedAt, FirstOutputAt, EndedAt    uint64
	ToolCalls, InputTokens, OutputTokens uint64
	Tools                                []string
	// Pending is the ToolID of each call that has no result, and PendingAt its position:
	// a model may use an id again once it has been answered. A call that the worker answers itself has position 0.
	Pending   []string
	PendingAt []uint64

	// These are kept apart from the rest, so that a chunk need not encode it again.
	Outputs    uint64
	LastOutput ulid.ULID
	// AsOf is the position of the last record that all this accounts for.
	AsOf uint64
}

// ChatMessage is the ID of the run's message in its chat: the next in the task's batch.
func (r *Run) ChatMessage() ulid.ULID {
	if r.Chat == "" {
		return ulid.ULID{}
	}
	return wal.NextID(r.ID, time.Time{}, binary.BigEndian.Uint32(r.ID[12:]))
}

// Deadline is when the run fails, given the last record of its channel.
func (r *Run) Deadline(last ulid.ULID) uint64 {
	deadline := last.Time() + r.Idle
	if len(r.Pending) > 0 {
		deadline = last.Time() + r.ToolWait
	}
	if r.Timeout > 0 {
		return min(deadline, r.ID.Time()+r.Timeout)
	}
	return deadline
}

func (r *Run) encode() []byte {
	dst := wal.AppendField(make([]byte, 0, 192), r.Append(nil))
	dst = pack.AppendStrings(append(dst, byte(r.State), pack.Flags(r.Posted)), r.Requester, r.Source, r.Reason, r.Worker, r.WorkerID, r.Owner)
	dst = pack.AppendUints(dst, r.Attempt, r.TextAfter, r.StartedAt, r.FirstOutputAt, r.EndedAt, r.ToolCalls, r.InputTokens, r.OutputTokens)
	for _, list := range [...][]string{r.Tools, r.Pending} {
		dst = pack.AppendStrings(pack.AppendUints(dst, uint64(len(list))), list...)
	}
	return pack.AppendUints(dst, r.PendingAt...)
}

func parseRun(id ulid.ULID, e Entry) Run {
	f := wal.ReadFields(e.Data)
	r := Run{
		ID: id, Outputs: e.Number, LastOutput: e.ID, AsOf: e.Position,
		TaskArgs: ParseTaskArgs(f.Bytes()), State: RunState(f.Byte()), Posted: f.Byte()&1 != 0,
		Requester: f.String(), Source: f.String(), Reason: f.String(), Worker: f.String(), WorkerID: f.String(), Owner: f.String(),
		Attempt: f.Uint(), TextAfter: f.Uint(), StartedAt: f.Uint(), FirstOutputAt: f.Uint(), EndedAt: f.Uint(),
		ToolCalls: f.Uint(), InputTokens: f.Uint(), OutputTokens: f.Uint(),
	}
	for _, list := range [...]*[]string{&r.Tools, &r.Pending} {
		for n := f.Uint(); n > 0 && f.More(); n-- {
			*list = append(*list, f.String())
		}
	}
	for range r.Pending {
		r.PendingAt = append(r.PendingAt, f.Uint())
	}
	return r
}

// runKey inverts the ID, so that the newest run comes first. It is its own inverse.
func runKey(id ulid.ULID) ulid.ULID {
	for i := range id {
		id[i] ^= math.MaxUint8
	}
	return id
}

// Run returns a run's state.
func (tx *Tx) Run(id ulid.ULID) (Run, bool) {
	key := runKey(id)
	e, found := tx.Get(Runs, key[:], 0)
	return parseRun(id, e), found
}

// Run returns a run's state.
func (s *Store) Run(id ulid.ULID) (Run, bool, error) {
	key := runKey(id)
	e, found, err := s.Get(Runs, key[:])
	return parseRun(id, e), found, err
}

// EachRun passes visit the runs up to and including an ID, newest first, under the
// rules of [Store.Range].
func (s *Store) EachRun(newest ulid.ULID, visit func(*Run) bool) error {
	from := runKey(newest)
	return s.Range(Runs, nil, from[:], func(key string, e Entry) bool {
		run := parseRun(runKey(ulid.ULID([]byte(key))), e)
		return visit(&run)
	})
}

// applyRun keeps no pins: a run's records all stay until it is dropped as a whole.
func (tx *Tx) applyRun(r *wal.Record) {
	id, _ := RunOf(r.Channel)
	key := runKey(id)
	e, found := tx.Get(Runs, key[:], 0)
	if !found && r.Kind != KindTask {
		return // a rebuild, among what is left of a dropped run
	}
	if args := ParseRunArgs(r.Args); r.Kind == KindChunk && e.Number > 0 && args.RunDetails == (RunDetails{}) {
		e.Position, e.Number, e.ID = r.Position, args.Index, r.ID // as apply would, without decoding the rest
		tx.put(Runs, key[:], e)
		return
	}
	run := parseRun(id, e)
	if run.apply(r) {
		e.Data = run.encode()
		tx.put(OpenRuns, id[:], Entry{Position: r.Position, ID: id, deleted: run.State.Final() && (run.Chat == "" || run.Posted)})
	}
	e.Position, e.Number, e.ID = r.Position, run.Outputs, run.LastOutput
	tx.put(Runs, key[:], e)
}

// apply reports whether it changed more than the count of outputs.
func (r *Run) apply(record *wal.Record) bool {
	now := record.ID.Time()
	switch record.Kind {
	case KindTask:
		r.TaskArgs, r.Requester, r.Source, r.State = ParseTaskArgs(record.Args), record.Principal, record.Source, Queued
		return true
	case KindPosted:
		r.Posted = true
		return true
	}
	args := ParseRunArgs(record.Args)
	first := args.Index > 0 && r.FirstOutputAt == 0
	if args.Index > 0 {
		r.Outputs, r.LastOutput = args.Index, record.ID
	}
	if first {
		r.FirstOutputAt = now
	}
	r.InputTokens, r.OutputTokens = r.InputTokens+args.InputTokens, r.OutputTokens+args.OutputTokens
	switch record.Kind {
	case KindAssign:
		r.State, r.Attempt = args.State, args.Attempt
		r.Worker, r.WorkerID, r.Owner = record.Principal, args.WorkerID, record.Source
		if r.State == Queued {
			r.Worker, r.WorkerID, r.Owner, r.StartedAt = "", "", "", 0
		} else if r.StartedAt == 0 {
			r.StartedAt = now
		}
		if args.Restart {
			r.TextAfter, r.Pending, r.PendingAt = record.Position, nil, nil
		}
	case KindToolCall:
		r.ToolCalls, r.Pending, r.PendingAt = r.ToolCalls+1, append(r.Pending, args.ToolID), append(r.PendingAt, record.Position)
		if args.Served {
			r.PendingAt[len(r.PendingAt)-1] = 0
		}
		if len(r.Tools) < maxToolNames && !slices.Contains(r.Tools, args.Tool) {
			r.Tools = append(r.Tools, args.Tool)
		}
	case KindToolResult:
		if i := slices.Index(r.Pending, args.ToolID); i >= 0 {
			r.Pending, r.PendingAt = slices.Delete(r.Pending, i, i+1), slices.Delete(r.PendingAt, i, i+1)
		}
	case KindEnd:
		r.State, r.Reason, r.EndedAt, r.Pending, r.PendingAt = args.State, args.Reason, now, nil, nil
	}
	return first || args.RunDetails != (RunDetails{})
}
