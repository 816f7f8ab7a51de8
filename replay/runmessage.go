package replay

import (
	"bytes"
	"sort"
	"strconv"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
)

// Address redirects the envelope of a run's record to the run's requester or worker.
type Address struct {
	Channel, RefID string
	// Metadata is further members of the metadata object, each with a comma before it.
	Metadata string
}

// AppendAddressed is [Message.AppendEnvelope] with the channel and ref_id replaced.
func (m *Message) AppendAddressed(dst []byte, to Address) []byte { return m.encode(dst, to) }

func (m *Message) ownAddress() Address {
	if m.Kind == store.KindTask {
		return Address{Channel: m.Channel}
	}
	return Address{Channel: m.Channel, RefID: m.Run()}
}

// Type is the message's type on the wire.
func (m *Message) Type() mtw.Type {
	switch m.Kind {
	case store.KindMachine, store.KindCreate, store.KindTransition, store.KindRetire, store.KindSnapshot:
		return mtw.TypePublish
	case store.KindPublish:
		return mtw.TypePublish
	case store.KindTask:
		return pick(store.ParseTaskArgs(m.Args).Request, mtw.TypeRequest, mtw.TypeAgentTask)
	case store.KindChunk:
		return pick(store.ParseRunArgs(m.Args).Request, mtw.TypeStream, mtw.TypeAgentChunk)
	case store.KindHeader:
		return mtw.TypeResponse
	case store.KindToolCall:
		return mtw.TypeAgentToolCall
	case store.KindToolResult:
		return mtw.TypeAgentToolResult
	case store.KindEnd:
		args := store.ParseRunArgs(m.Args)
		completion := pick(args.Request, pick(args.Streamed, mtw.TypeStreamEnd, mtw.TypeResponse), mtw.TypeAgentComplete)
		return pick(args.State == store.Completed, completion, mtw.TypeError)
	}
	return mtw.TypeEvent
}

// Run is the ULID of the run that the record is part of, or "".
func (m *Message) Run() string {
	if !store.IsRunKind(m.Kind) {
		return ""
	}
	return m.Channel[len(store.RunPrefix):]
}

// EndsRun reports whether this is a run's last record.
func (m *Message) EndsRun() bool { return m.Kind == store.KindEnd }

// OpensStream reports whether this is part of a stream that has no header, and its first.
func (m *Message) OpensStream() bool {
	kind := m.Type()
	return (kind == mtw.TypeStream || kind == mtw.TypeStreamEnd) && store.ParseRunArgs(m.Args).Index == 1
}

func pick(condition bool, then, otherwise mtw.Type) mtw.Type {
	if condition {
		return then
	}
	return otherwise
}

// RunMetadata reports whether a metadata key is one that only the server sets on a run's records.
func RunMetadata(key []byte) bool {
	switch string(key) {
	case "run", "agent", "chat", "parent", "state", "attempt", "restart", "index", "resumed", "outputs", "served":
		return true
	}
	return false
}

func (m *Message) appendRunMetadata(dst []byte) []byte {
	dst = mtw.AppendString(append(dst, `,"run":`...), m.Run())
	if m.Kind == store.KindTask {
		task := store.ParseTaskArgs(m.Args)
		if !task.Request {
			dst = mtw.AppendString(append(dst, `,"agent":`...), task.Handler)
		}
		if task.Chat != "" {
			dst = mtw.AppendString(append(dst, `,"chat":`...), task.Chat)
		}
		if !task.Parent.IsZero() {
			dst = AppendID(append(dst, `,"parent":`...), task.Parent)
		}
		return dst
	}
	args := store.ParseRunArgs(m.Args)
	if args.Index > 0 {
		dst = strconv.AppendUint(append(dst, `,"index":`...), args.Index, 10)
	}
	if args.State != 0 {
		dst = mtw.AppendString(append(dst, `,"state":`...), args.State.String())
	}
	if args.Attempt > 0 {
		dst = strconv.AppendUint(append(dst, `,"attempt":`...), args.Attempt, 10)
	}
	if args.Served {
		dst = append(dst, `,"served":true`...)
	}
	if args.Restart {
		dst = append(dst, `,"restart":true`...)
	}
	return dst
}

// Upstream's guide and its client spell these fields differently, so readers get both.
var (
	toolCallSynonyms   = [][2]string{{"params", "arguments"}}
	toolResultSynonyms = [][2]string{{"toolCallId", "tool_call_id"}, {"content", "result"}, {"isError", "is_error"}}
)

// Delivered returns the payload as readers get it: at most twice as long as it was stored.
func (m *Message) Delivered() mtw.Payload {
	synonyms := toolCallSynonyms
	if m.Kind == store.KindToolResult {
		synonyms = toolResultSynonyms
	} else if m.Kind != store.KindToolCall {
		return m.Payload
	}
	if m.Payload.Kind != mtw.KindJSON { // erased
		return m.Payload
	}
	data := bytes.TrimSpace(m.Payload.Data)
	out := bytes.Clone(data[:len(data)-1])
	for _, names := range synonyms {
		values := [2][]byte{Member(data, names[0]), Member(data, names[1])}
		for i, name := range names {
			if values[i] == nil && values[1-i] != nil {
				out = append(append(mtw.AppendString(append(out, ','), name), ':'), values[1-i]...)
			}
		}
	}
	return mtw.Payload{Kind: mtw.KindJSON, Data: append(out, '}')}
}

// Member returns the value of the first of the keys that valid JSON has, if it is an
// object, or nil.
func Member(object []byte, keys ...string) []byte {
	if object = bytes.TrimSpace(object); len(object) == 0 || object[0] != '{' {
		return nil
	}
	for _, wanted := range keys {
		for key, value := range mtw.Members(object) {
			if string(key) == wanted {
				return value
			}
		}
	}
	return nil
}

// Text returns what a record adds to its run's answer.
func (m *Message) Text() string {
	chunk := m.Kind == store.KindChunk
	if m.Payload.Kind == mtw.KindText && (chunk || m.Kind == store.KindEnd) {
		return string(m.Payload.Data)
	}
	if m.Payload.Kind == mtw.KindJSON && chunk {
		text, _ := mtw.String(Member(m.Payload.Data, "text")) // a chunk need not have any
		return text
	}
	return ""
}

// Each passes visit a channel's records after one position and up to another, until
// it returns false.
func (r *Reader) Each(name string, after, through uint64, visit func(*Message) bool) error {
	for {
		state, positions, err := r.store.After(name, after, stepMessages)
		positions = positions[:sort.Search(len(positions), func(i int) bool { return positions[i] > through })]
		if err != nil || len(positions) == 0 {
			return err
		}
		messages, _, err := r.loadChannel(nil, name, state, positions, pageBytes)
		if err != nil {
			return err
		}
		for _, m := range messages {
			if after = m.Position; !visit(m) {
				return nil
			}
		}
	}
}
