package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/annal-project/annal/protocol/mtw"
)

const (
	// maxChunk is where a long write is split.
	maxChunk = 32 << 10
	// outputMetadataLen is at least the size of an output's index and usage.
	outputMetadataLen = 128
)

var errJobOver = errors.New("the job's handler has returned")

// Job is a worker's hold on one run. Its methods may be called from any goroutine, until the handler returns.
type Job struct {
	ID      string  // the run's
	Message Message // the task; Sender is the requester

	worker *worker
	ctx    context.Context
	cancel context.CancelCauseFunc

	writing sync.Mutex // keeps the chunks of one write together, and guards partial
	partial []byte     // the start of a character whose rest has not been written

	// Client.mu guards the rest.
	outputs uint64 // the index of the last output
	usage   usage  // not yet sent
	result  Payload
	calls   map[string]chan<- ToolResult
	closed  bool // its end has been queued
	lost    bool // the run has ended or is another's, so there is no end to send
}

type usage struct{ input, output uint64 }

// Text returns the task's payload as a string.
func (j *Job) Text() string { return string(j.Message.Payload.Data) }

// Write adds text to the answer. It returns once that is queued, and waits only while the client's window is full.
// A character may be split between writes; bytes that are not UTF-8 become U+FFFD. After an error the run cannot complete.
func (j *Job) Write(text []byte) (n int, err error) {
	j.writing.Lock()
	defer j.writing.Unlock()
	for n < len(text) {
		piece := text[n:min(n+maxChunk, len(text))]
		chunk := piece
		if len(j.partial) > 0 {
			chunk = append(j.partial, piece...) //nolint:gocritic // partial is replaced below
		}
		whole := wholeCharacters(chunk)
		if err := j.writeChunk(chunk[:whole]); err != nil {
			return n, err
		}
		j.partial, n = append(j.partial[:0], chunk[whole:]...), n+len(piece)
	}
	return n, nil
}

// WriteString is [Job.Write] for a string.
func (j *Job) WriteString(text string) (n int, err error) { return j.Write([]byte(text)) }

// wholeCharacters returns the length of text without an unfinished character at its end.
func wholeCharacters(text []byte) int {
	for i := len(text) - 1; i >= 0 && i > len(text)-utf8.UTFMax; i-- {
		if utf8.RuneStart(text[i]) && !utf8.FullRune(text[i:]) {
			return i
		}
	}
	return len(text)
}

func (j *Job) writeChunk(text []byte) error {
	if len(text) == 0 {
		return nil
	}
	if !utf8.Valid(text) {
		text = []byte(strings.ToValidUTF8(string(text), string(utf8.RuneError)))
	}
	_, err := j.send(j.ctx, mtw.TypeAgentChunk, Payload{Kind: mtw.KindText, Data: text}, nil)
	return err
}

// CallTool asks the requester to run a tool, with args encoded as JSON, and waits for the result, for as long as the server
// allows. A run can have 128 calls waiting; one more fails it. If ctx ends first, the call stays open until the run ends.
func (j *Job) CallTool(ctx context.Context, name string, args any) (ToolResult, error) {
	arguments, err := json.Marshal(args)
	if err != nil {
		return ToolResult{}, fmt.Errorf("encode the arguments of %s: %w", name, err)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(j.ctx, func() { cancel(context.Cause(j.ctx)) })()

	id, answered := "call_"+rand.Text(), make(chan ToolResult, 1)
	call := fields{"id": id, "name": name, "arguments": arguments}.appendTo(nil)
	_, err = j.send(ctx, mtw.TypeAgentToolCall, JSON(call), func() {
		if j.calls == nil {
			j.calls = map[string]chan<- ToolResult{}
		}
		j.calls[id] = answered
	})
	if err != nil {
		return ToolResult{}, err
	}
	select {
	case result := <-answered:
		return result, nil
	case <-ctx.Done():
		return ToolResult{}, context.Cause(ctx)
	}
}

// AddUsage adds to the run's token counts. It is sent with the next output, or with the end. Negative numbers count as 0.
func (j *Job) AddUsage(inputTokens, outputTokens int) {
	c := j.worker.client
	c.mu.Lock()
	defer c.mu.Unlock()
	j.usage.input += uint64(max(inputTokens, 0))
	j.usage.output += uint64(max(outputTokens, 0))
}

// Respond sets the payload that the run completes with when the handler returns nil: the answer to a request.
func (j *Job) Respond(payload Payload) error {
	if _, err := frameSize(&mtw.Envelope{Payload: payload}, outputMetadataLen); err != nil {
		return err
	}
	c := j.worker.client
	c.mu.Lock()
	defer c.mu.Unlock()
	j.result = Payload{Kind: payload.Kind, Data: bytes.Clone(payload.Data)}
	return j.stopped()
}

// send numbers an output and puts it in the window, which resends it until it is answered. queued, if set, runs under the same lock.
func (j *Job) send(ctx context.Context, t mtw.Type, payload Payload, queued func()) (*Pending, error) {
	e := mtw.Envelope{Type: t, RefID: j.ID, Payload: payload}
	size, err := frameSize(&e, outputMetadataLen)
	if err != nil {
		return nil, err
	}
	c := j.worker.client
	p := &Pending{client: c, then: j.answered}
	c.mu.Lock()
	defer c.mu.Unlock()
	err = c.awaitRoom(ctx, size)
	if err = cmp.Or(j.stopped(), err); err != nil {
		return nil, err
	}
	j.outputs++
	var metadata [outputMetadataLen]byte
	e.Metadata = j.withUsage(append(strconv.AppendUint(append(metadata[:0], `{"index":`...), j.outputs, 10), '}'))
	if c.enqueue(&e, size, p); queued != nil {
		queued()
	}
	return p, nil
}

// stopped says why the job takes no more output, if so. It and what follows need Client.mu.
func (j *Job) stopped() error {
	if j.closed {
		return errJobOver
	}
	return context.Cause(j.ctx)
}

func (j *Job) withUsage(metadata []byte) []byte {
	if j.usage == (usage{}) {
		return metadata
	}
	counts := fields{"input_tokens": j.usage.input, "output_tokens": j.usage.output}.appendTo(nil)
	j.usage = usage{}
	return mtw.AppendMember(metadata, []byte("usage"), counts)
}

// answered stops the job if an output was refused: every later one would skip its index.
func (j *Job) answered(_ []byte, refusal error) {
	if refusal == nil {
		return
	}
	if hasReason(refusal, "run_ended", "fenced", "not_found") {
		j.lost = true
	}
	j.cancel(refusal)
}

func (j *Job) lose(why error) {
	j.lost = true
	j.cancel(why)
}
