package broker

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"net/http"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	// maxToolPayload leaves room for the second spelling that readers get.
	maxToolPayload = 4 << 20
	maxToolNameLen = 128
	// maxTokens keeps the sum of a run's usage from overflowing.
	maxTokens = 1 << 40
)

// Output is a message from a worker about its run.
type Output struct {
	Run ulid.ULID
	// Type is agent_chunk or stream, agent_tool_call, or one that ends the run:
	// agent_complete, response, stream_end or error.
	Type     mtw.Type
	Payload  mtw.Payload
	Metadata []byte
	ClientID string
	// Index, if set, is its place among the run's outputs, from 1. A repeat is then a
	// duplicate, and one that skips ahead is refused.
	Index uint64
	// Header makes a response the start of a stream instead of the end of the run.
	Header bool
	// Interrupted makes an error end the run as interrupted instead of failed.
	Interrupted bool
	// Served says that the worker answers this tool call itself, so that the requester is not asked.
	Served bool
	// UnsafeValidated is as in [Publish].
	UnsafeValidated bool
}

// Output stores a worker's output and returns once it is durable.
func (s *Session) Output(ctx context.Context, out Output) (Receipt, error) {
	return await(ctx, func(done func(Receipt, error)) { s.OutputAsync(out, done) })
}

// OutputAsync is to Output as [Session.PublishAsync] is to Publish.
func (s *Session) OutputAsync(out Output, done func(Receipt, error)) {
	c, err := s.outputCommand(&out)
	if err != nil {
		done(Receipt{}, s.Refuse(string(out.Type), store.RunChannel(out.Run), err))
		return
	}
	s.submit(c, done)
}

func (s *Session) outputCommand(out *Output) (*command, error) {
	principal, err := s.admit(1)
	if err != nil {
		return nil, err
	}
	p := &Publish{Channel: store.RunChannel(out.Run), Payload: out.Payload, Metadata: out.Metadata, ClientID: out.ClientID, UnsafeValidated: true}
	if !out.UnsafeValidated {
		if err := validateContent(p); err != nil {
			return nil, err
		}
	}
	kind, args, err := describeOutput(out, p)
	if err != nil {
		return nil, err
	}
	c, err := s.contentCommand(kind, p)
	if err != nil {
		return nil, err
	}
	args.Size, args.Index = uint64(len(p.Payload.Data)), out.Index
	c.record.Args, c.runRule = args.Append(c.args[:0]), byWorker
	c.record.Source, err = s.broker.calls.ownerFor(s, principal, out.Run)
	return c, err
}

func describeOutput(out *Output, p *Publish) (kind wal.Kind, args store.RunArgs, err error) {
	if usage := replay.Member(out.Metadata, "usage"); usage != nil {
		count := func(names ...string) uint64 {
			n, _ := mtw.Uint(replay.Member(usage, names...)) // anything else counts as none
			return min(n, maxTokens)
		}
		args.InputTokens, args.OutputTokens = count("input_tokens", "prompt_tokens"), count("output_tokens", "completion_tokens")
	}
	switch out.Type {
	case mtw.TypeAgentChunk, mtw.TypeStream:
		return store.KindChunk, args, nil
	case mtw.TypeAgentToolCall:
		if args.ToolID, err = toolID(p, "id"); err == nil {
			args.Tool, _ = mtw.String(replay.Member(p.Payload.Data, "name")) // checked next
			if len(args.Tool) > maxToolNameLen || checkLabel("", args.Tool) != nil {
				err = BadRequest.Errorf(`a tool call needs a "name" of at most %d bytes`, maxToolNameLen)
			}
		}
		args.Served = out.Served
		return store.KindToolCall, args, err
	case mtw.TypeAgentComplete, mtw.TypeResponse, mtw.TypeStreamEnd:
		if out.Header && out.Type == mtw.TypeResponse {
			return store.KindHeader, args, nil
		}
		args.State, args.Streamed = store.Completed, out.Type == mtw.TypeStreamEnd
		return store.KindEnd, args, nil
	case mtw.TypeError:
		if args.State = store.Failed; out.Interrupted {
			args.State = store.Interrupted
		}
		p.Payload = asErrorPayload(p.Payload, args.State)
		return store.KindEnd, args, nil
	}
	return 0, args, BadRequest.Errorf("a worker cannot answer with %s", out.Type)
}

// asErrorPayload gives a worker's error the message that clients look for.
func asErrorPayload(p mtw.Payload, state store.RunState) mtw.Payload {
	if p.Kind == mtw.KindJSON && replay.Member(p.Data, "message") != nil {
		return p
	}
	message := "the worker failed"
	if p.Kind == mtw.KindText || p.Kind == mtw.KindJSON {
		message = string(p.Data)
	}
	return errorPayload(http.StatusInternalServerError, state.String(), message)
}

func errorPayload(code int, reason, message string) mtw.Payload {
	data, _ := json.Marshal(Error{Code: code, Reason: reason, Message: message}) // strings and a number
	return mtw.Payload{Kind: mtw.KindJSON, Data: data}
}

// toolID returns a digest, because a record's header cannot be erased.
func toolID(message *Publish, keys ...string) (string, error) {
	p := message.Payload
	if len(p.Data)+len(message.Metadata) > maxToolPayload {
		return "", TooLarge.Errorf("a tool call or result is at most %d bytes, with its metadata", maxToolPayload)
	}
	id, err := mtw.String(replay.Member(p.Data, keys...))
	if p.Kind != mtw.KindJSON || err != nil || id == "" {
		return "", BadRequest.Errorf("the payload must be a Json object with the tool call's id as a string in %q", keys[0])
	}
	digest := sha256.Sum256([]byte(id))
	return string(digest[:12]), nil
}

// ToolResult answers a tool call.
type ToolResult struct {
	Run ulid.ULID
	// Payload is a JSON object with the call's id in toolCallId or tool_call_id.
	Payload        mtw.Payload
	Metadata       []byte
	ClientID       string
	IdempotencyKey string
}

// Answer stores a tool's result, from the run's requester or an admin, and returns once
// it is durable. A call takes one result.
func (s *Session) Answer(ctx context.Context, result ToolResult) (Receipt, error) {
	return await(ctx, func(done func(Receipt, error)) { s.AnswerAsync(result, done) })
}

// AnswerAsync is to Answer as [Session.PublishAsync] is to Publish.
func (s *Session) AnswerAsync(result ToolResult, done func(Receipt, error)) {
	channel := store.RunChannel(result.Run)
	c, err := s.resultCommand(&Publish{
		Channel: channel, Payload: result.Payload, Metadata: result.Metadata, ClientID: result.ClientID, IdempotencyKey: result.IdempotencyKey,
	}, result.Run)
	if err != nil {
		done(Receipt{}, s.Refuse("tool_result", channel, s.broker.readFailed(err)))
		return
	}
	s.submit(c, done)
}

func (s *Session) resultCommand(p *Publish, id ulid.ULID) (*command, error) {
	principal, run, err := s.admitToRun(id)
	if err != nil {
		return nil, err
	}
	if !principal.Admin && principal.ID != run.Requester {
		return nil, Forbidden.Errorf("only a run's requester or an admin may answer its tool calls")
	}
	c, err := s.contentCommand(store.KindToolResult, p)
	if err != nil {
		return nil, err
	}
	args := store.RunArgs{Size: uint64(len(p.Payload.Data))}
	args.ToolID, err = toolID(p, "toolCallId", "tool_call_id")
	c.record.Args = args.Append(nil)
	return c, err
}

func (s *Session) admitToRun(id ulid.ULID) (*Principal, *store.Run, error) {
	principal, err := s.admit(1)
	if err != nil {
		return nil, nil, err
	}
	run, err := s.broker.visibleRun(principal, id)
	return principal, run, err
}

// Cancel ends a run, for its requester, its worker or an admin, and tells the worker. It
// returns the run, whose state is another final one if that came first.
func (s *Session) Cancel(ctx context.Context, id ulid.ULID) (RunInfo, error) {
	principal, run, err := s.admitToRun(id)
	if err == nil && !principal.isParty(run) {
		err = Forbidden.Errorf("only a run's requester, its worker or an admin may cancel it")
	}
	if err != nil {
		return RunInfo{}, s.Refuse("cancel", store.RunChannel(id), s.broker.readFailed(err))
	}
	if _, err := s.submitAndWait(ctx, s.endCommand(id, endCancelled, unlessEnded)); err != nil {
		return RunInfo{}, err
	}
	if run, err = s.broker.visibleRun(principal, id); err != nil {
		return RunInfo{}, s.broker.readFailed(err)
	}
	info, err := s.broker.describeInFull(run)
	return info, s.broker.readFailed(err)
}

// ending is a way for a run to end without its worker.
type ending struct {
	state   store.RunState
	code    int
	reason  string
	message string
}

var (
	endCancelled = ending{store.Cancelled, 499, "cancelled", "the run was cancelled"}
	endDeadline  = ending{store.Failed, http.StatusGatewayTimeout, "deadline", "the run passed its deadline"}
	endUnserved  = ending{store.Failed, http.StatusGatewayTimeout, "no_worker", "no worker took the run before its deadline"}
	endAbandoned = ending{store.Interrupted, http.StatusBadGateway, "interrupted", "the run's worker went away and did not come back"}
)

func (s *Session) endCommand(id ulid.ULID, how ending, rule runRule) *command {
	c := s.command(store.KindEnd, store.RunChannel(id))
	payload := errorPayload(how.code, how.reason, how.message)
	args := store.RunArgs{Size: uint64(len(payload.Data)), RunDetails: store.RunDetails{State: how.state, Reason: how.reason}}
	c.setBody(replay.Content{Payload: payload}.Encode())
	c.record.Args, c.runRule = args.Append(nil), rule
	return c
}
