package provider_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/internal/wstest"
)

var q = wstest.Quote

// dialect writes one API's streams and reads its requests, sharing no code with the SDKs.
type dialect struct {
	name, path string
	// events is a whole stream, which reports 10 tokens in and 5 out. The terminator is last.
	events func(reply) []string
	// failure is an error inside a stream, of a kind that may pass.
	failure func(message string) string
	// transcript gives a request's conversation, one line for each part.
	transcript func(body []byte) []string
}

type reply struct {
	thinking string
	text     []string
	calls    []call
	// cut says that it reached the limit on tokens.
	cut bool
}

type call struct{ id, name, arguments string }

func says(text ...string) reply { return reply{text: text} }

func fragments(arguments string) (pieces []string) {
	for ; len(arguments) > 3; arguments = arguments[3:] {
		pieces = append(pieces, arguments[:3])
	}
	return append(pieces, arguments)
}

func (r reply) finish(stop, tools, length string) string {
	if r.cut {
		return length
	} else if len(r.calls) > 0 {
		return tools
	}
	return stop
}

func openAIChunk(delta, finish string) string {
	return `data: {"id":"chatcmpl-1","object":"chat.completion.chunk","created":1,"model":"m","choices":[{"index":0,"delta":` +
		delta + `,"finish_reason":` + finish + `}],"usage":null}`
}

var openAI = dialect{
	name: "openai", path: "/v1/chat/completions",
	events: func(r reply) []string {
		events := []string{": keep-alive", openAIChunk(`{"role":"assistant","content":""}`, "null")}
		add := func(format string, args ...any) {
			events = append(events, openAIChunk(fmt.Sprintf(format, args...), "null"))
		}
		if r.thinking != "" {
			add(`{"reasoning_content":%s}`, q(r.thinking))
		}
		for _, text := range r.text {
			add(`{"content":%s}`, q(text))
		}
		for i, c := range r.calls {
			add(`{"tool_calls":[{"index":%d,"id":%s,"type":"function","function":{"name":%s,"arguments":""}}]}`, i, q(c.id), q(c.name))
		}
		for i, c := range r.calls {
			for _, piece := range fragments(c.arguments) {
				add(`{"tool_calls":[{"index":%d,"function":{"arguments":%s}}]}`, i, q(piece))
			}
		}
		return append(events, openAIChunk("{}", q(r.finish("stop", "tool_calls", "length"))),
			`data: {"object":"chat.completion.chunk","choices":[],"usage":{"prompt_tokens":10,"completion_tokens":5,"total_tokens":15}}`, "data: [DONE]")
	},
	failure: func(message string) string {
		return `data: {"id":"chatcmpl-1","error":{"message":` + q(message) + `,"type":"server_error"}}`
	},
	transcript: func(body []byte) (lines []string) {
		var request struct {
			Messages []struct {
				Role, Content string
				Reasoning     string `json:"reasoning_content"`
				CallID        string `json:"tool_call_id"`
				Calls         []struct {
					ID       string
					Function struct{ Name, Arguments string }
				} `json:"tool_calls"`
			}
		}
		_ = json.Unmarshal(body, &request) // a bad request gives the wrong lines
		for _, m := range request.Messages {
			if m.Reasoning != "" {
				lines = append(lines, "thinking: "+m.Reasoning)
			}
			if m.Role == "tool" {
				lines = append(lines, "result "+m.CallID+": "+m.Content)
			} else if m.Content != "" {
				lines = append(lines, m.Role+": "+m.Content)
			}
			for _, c := range m.Calls {
				lines = append(lines, "call "+c.ID+": "+c.Function.Name+c.Function.Arguments)
			}
		}
		return lines
	},
}

func anthropicEvent(kind, format string, args ...any) string {
	return "event: " + kind + "\ndata: {\"type\":" + q(kind) + fmt.Sprintf(format, args...) + "}"
}

var anthropic = dialect{
	name: "anthropic", path: "/v1/messages",
	events: func(r reply) []string {
		events := []string{anthropicEvent("message_start", `,"message":{"id":"msg_1","type":"message","role":"assistant","content":[],"model":"m",`+
			`"stop_reason":null,"usage":{"input_tokens":7,"cache_read_input_tokens":3,"output_tokens":1}}`), anthropicEvent("ping", "")}
		index := 0
		block := func(start, kind, field string, pieces []string, last ...string) {
			events = append(events, anthropicEvent("content_block_start", `,"index":%d,"content_block":%s`, index, start))
			for _, piece := range pieces {
				events = append(events, anthropicEvent("content_block_delta", `,"index":%d,"delta":{"type":%q,%q:%s}`, index, kind, field, q(piece)))
			}
			for _, delta := range last {
				events = append(events, anthropicEvent("content_block_delta", `,"index":%d,"delta":%s`, index, delta))
			}
			events = append(events, anthropicEvent("content_block_stop", `,"index":%d`, index))
			index++
		}
		if r.thinking != "" {
			block(`{"type":"thinking","thinking":"","signature":""}`, "thinking_delta", "thinking", fragments(r.thinking), `{"type":"signature_delta","signature":"signed"}`)
		}
		if len(r.text) > 0 {
			block(`{"type":"text","text":""}`, "text_delta", "text", r.text)
		}
		for _, c := range r.calls {
			block(`{"type":"tool_use","id":`+q(c.id)+`,"name":`+q(c.name)+`,"input":{}}`, "input_json_delta", "partial_json", fragments(c.arguments))
		}
		finish := r.finish("end_turn", "tool_use", "max_tokens")
		return append(events, anthropicEvent("message_delta", `,"delta":{"stop_reason":%q,"stop_sequence":null},"usage":{"output_tokens":5}`, finish),
			anthropicEvent("message_stop", ""))
	},
	failure: func(message string) string {
		return anthropicEvent("error", `,"error":{"type":"overloaded_error","message":%s}`, q(message))
	},
	transcript: func(body []byte) (lines []string) {
		type text struct{ Text string }
		var request struct {
			System   []text
			Messages []struct {
				Role    string
				Content []struct {
					Type, Text, Thinking, Signature, ID, Name string

					Input   json.RawMessage
					CallID  string `json:"tool_use_id"`
					IsError bool   `json:"is_error"`
					Content []text
				}
			}
		}
		_ = json.Unmarshal(body, &request) // a bad request gives the wrong lines
		for _, system := range request.System {
			lines = append(lines, "system: "+system.Text)
		}
		for _, m := range request.Messages {
			for _, b := range m.Content {
				switch {
				case b.Type == "thinking" && b.Signature == "signed":
					lines = append(lines, "thinking: "+b.Thinking)
				case b.Type == "tool_use" && m.Role == "assistant":
					lines = append(lines, "call "+b.ID+": "+b.Name+string(b.Input))
				case b.Type == "tool_result" && m.Role == "user":
					lines = append(lines, "result "+b.CallID+": "+map[bool]string{true: "Error: "}[b.IsError]+b.Content[0].Text)
				default:
					lines = append(lines, m.Role+": "+b.Text)
				}
			}
		}
		return lines
	},
}

func eachDialect(t *testing.T, test func(*testing.T, dialect)) {
	t.Parallel()
	for _, d := range []dialect{openAI, anthropic} {
		t.Run(d.name, func(t *testing.T) {
			t.Parallel()
			test(t, d)
		})
	}
}

// api is a loopback provider whose requests the test answers one by one.
type api struct {
	dialect
	t        *testing.T
	url      string
	requests chan *exchange
}

func newAPI(t *testing.T, d dialect) *api {
	a := &api{dialect: d, t: t, requests: make(chan *exchange, 100)}
	over := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // a cut body gives the wrong transcript
		x := &exchange{api: a, request: r, body: body, w: w, steps: make(chan func(), 100)}
		a.requests <- x
		for {
			select {
			case step, more := <-x.steps:
				if !more {
					return
				}
				step()
			case <-r.Context().Done():
				return
			case <-over:
				return
			}
		}
	}))
	t.Cleanup(func() {
		close(over)
		server.Close()
		if len(a.requests) > 0 {
			t.Errorf("the provider got a request too many: %s", (<-a.requests).body)
		}
	})
	a.url = server.URL
	return a
}

// next waits for a request, whose conversation must be the given one, if any is given.
func (a *api) next(transcript ...string) *exchange {
	a.t.Helper()
	select {
	case x := <-a.requests:
		if x.request.Method != http.MethodPost || x.request.URL.Path != a.path || !strings.Contains(string(x.body), `"stream":true`) {
			a.t.Fatalf("the provider got %s %s %s", x.request.Method, x.request.URL, x.body)
		}
		if got, want := strings.Join(a.transcript(x.body), "\n"), strings.Join(transcript, "\n"); want != "" && got != want {
			a.t.Fatalf("the provider got\n%s\nwant\n%s\nin %s", got, want, x.body)
		}
		return x
	case <-time.After(wstest.Patience):
		a.t.Fatal("the provider got no request")
		return nil
	}
}

type exchange struct {
	api     *api
	request *http.Request
	body    []byte
	w       http.ResponseWriter
	steps   chan func()
}

func (x *exchange) send(events ...string) *exchange {
	x.steps <- func() {
		x.w.Header().Set("Content-Type", "text/event-stream; charset=utf-8")
		for _, event := range events {
			_, _ = io.WriteString(x.w, event+"\n\n") // the agent may have left
		}
		x.w.(http.Flusher).Flush()
	}
	return x
}

// begin streams up to the end of some text, and returns the events that would finish it.
func (x *exchange) begin(text string) (rest []string) {
	events := x.api.events(says(text, " and the rest"))
	for i, event := range events {
		if strings.Contains(event, " and the rest") {
			x.send(events[:i]...)
			return events[i:]
		}
	}
	panic("no second chunk")
}

func (x *exchange) end()           { close(x.steps) }
func (x *exchange) answer(r reply) { x.send(x.api.events(r)...).end() }
func (x *exchange) drop()          { x.steps <- func() { panic(http.ErrAbortHandler) } }

func (x *exchange) respond(status int, body string, headers ...string) {
	x.steps <- func() {
		for _, header := range headers {
			name, value, _ := strings.Cut(header, ": ")
			x.w.Header().Set(name, value)
		}
		x.w.WriteHeader(status)
		_, _ = io.WriteString(x.w, body) // the agent may have left
	}
	x.end()
}

func (x *exchange) awaitHangUp() {
	x.api.t.Helper()
	select {
	case <-x.request.Context().Done():
	case <-time.After(wstest.Patience):
		x.api.t.Fatal("the request to the provider is still open")
	}
}
