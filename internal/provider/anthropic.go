package provider

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/anthropics/anthropic-sdk-go/v2"
	"github.com/anthropics/anthropic-sdk-go/v2/option"
	"github.com/anthropics/anthropic-sdk-go/v2/packages/param"
)

// anthropicMaxTokens is the default of a limit that the API requires.
const anthropicMaxTokens = 4096

var anthropicFinishes = map[anthropic.StopReason]string{
	anthropic.StopReasonEndTurn: finishStop, anthropic.StopReasonStopSequence: finishStop,
	anthropic.StopReasonMaxTokens: finishLength, anthropic.StopReasonModelContextWindowExceeded: finishLength,
	anthropic.StopReasonRefusal: finishFiltered,
}

// anthropicStatuses are those that an error inside a stream would have had outside one.
var anthropicStatuses = map[string]int{
	"rate_limit_error": http.StatusTooManyRequests, "api_error": http.StatusInternalServerError,
	"timeout_error": http.StatusGatewayTimeout, "overloaded_error": 529,
}

// anthropicAPI speaks the Messages API.
type anthropicAPI struct {
	service anthropic.MessageService
	request anthropic.MessageNewParams // all but the conversation
}

func newAnthropic(opts Options) *anthropicAPI {
	base := strings.TrimSuffix(strings.TrimRight(opts.BaseURL, "/"), "/v1") // the SDK adds it
	options := []option.RequestOption{option.WithBaseURL(base), option.WithHTTPClient(newTransport()), option.WithMaxRetries(0)}
	if opts.APIKey != "" {
		options = append(options, option.WithAPIKey(opts.APIKey))
	}
	request := anthropic.MessageNewParams{Model: opts.Model, MaxTokens: int64(cmp.Or(opts.MaxTokens, anthropicMaxTokens))}
	// Unlike a whole client, a service takes no address or credential from the environment or a profile.
	return &anthropicAPI{anthropic.NewMessageService(options...), request}
}

func anthropicTools(c *conversation) (tools []anthropic.ToolUnionParam) {
	for _, t := range c.tools {
		tool := &anthropic.ToolParam{Name: t.Name, InputSchema: param.Override[anthropic.ToolInputSchemaParam](t.Parameters)}
		if t.Description != "" {
			tool.Description = anthropic.String(t.Description)
		}
		tools = append(tools, anthropic.ToolUnionParam{OfTool: tool})
	}
	return tools
}

func anthropicMessages(c *conversation) (messages []anthropic.MessageParam) {
	for _, m := range c.messages {
		var said, results []anthropic.ContentBlockParamUnion
		for _, p := range m.parts {
			switch {
			case p.Type == partText && !isBlank(p.Text):
				said = append(said, anthropic.NewTextBlock(p.Text))
			case p.Type == partThinking && p.Signature != "":
				said = append(said, anthropic.NewThinkingBlock(p.Signature, p.Text))
			case p.Type == partRedacted:
				said = append(said, anthropic.NewRedactedThinkingBlock(p.Text))
			case p.Type == partCall:
				said = append(said, anthropic.NewToolUseBlock(p.ID, json.RawMessage(p.Text), p.Name))
				results = append(results, anthropic.NewToolResultBlock(p.ID, p.result.content, p.result.isError))
			}
		}
		if m.fromModel {
			messages = append(messages, anthropic.NewAssistantMessage(said...))
		} else {
			messages = append(messages, anthropic.NewUserMessage(said...))
		}
		if len(results) > 0 {
			messages = append(messages, anthropic.NewUserMessage(results...))
		}
	}
	return messages
}

func (a *anthropicAPI) stream(ctx context.Context, c *conversation, d *draft) error {
	request := a.request
	if request.Messages, request.Tools = anthropicMessages(c), anthropicTools(c); c.system != "" {
		request.System = []anthropic.TextBlockParam{{Text: c.system}}
	}
	stream := a.service.NewStreaming(ctx, request)
	defer stream.Close()
	reply := anthropicReply{draft: d, blocks: map[int64]*draftPart{}}
	for stream.Next() {
		event := stream.Current()
		if event.Type == "message_stop" {
			return nil
		}
		if err := reply.add(&event); err != nil {
			return err
		}
	}
	if reported, ok := errors.AsType[*anthropic.Error](stream.Err()); ok {
		return streamFault(errorText([]byte(reported.RawJSON())), anthropicStatuses[string(reported.Type())])
	}
	return cmp.Or(stream.Err(), errors.New("its stream has no message_stop"))
}

type anthropicReply struct {
	*draft
	blocks map[int64]*draftPart // by index; nil for a kind that is of no use here
}

// add passes over the kinds of event and block that it does not know, as the API asks.
func (r *anthropicReply) add(event *anthropic.MessageStreamEventUnion) error {
	switch event.Type {
	case "message_start":
		u := &event.Message.Usage
		r.usage = usage{u.InputTokens + u.CacheCreationInputTokens + u.CacheReadInputTokens, u.OutputTokens}
	case "message_delta": // its counts are totals, and it may leave out the input's
		u := &event.Usage
		r.usage = usage{max(r.usage.Input, u.InputTokens+u.CacheCreationInputTokens+u.CacheReadInputTokens), u.OutputTokens}
		r.finish = cmp.Or(anthropicFinishes[event.Delta.StopReason], string(event.Delta.StopReason), r.finish)
	case "content_block_start":
		r.blocks[event.Index] = r.openBlock(&event.ContentBlock)
	case "content_block_delta":
		block, started := r.blocks[event.Index]
		if !started {
			return fmt.Errorf("its stream adds to block %d, which never started", event.Index)
		}
		if delta := &event.Delta; block != nil {
			block.Signature += delta.Signature
			r.extend(block, delta.Text+delta.Thinking+delta.PartialJSON)
		}
	}
	return nil
}

func (r *anthropicReply) openBlock(start *anthropic.ContentBlockStartEventContentBlockUnion) *draftPart {
	kinds := map[string]string{"text": partText, "thinking": partThinking, "redacted_thinking": partRedacted, "tool_use": partCall}
	if kinds[start.Type] == "" {
		return nil
	}
	block := r.open(part{Type: kinds[start.Type], ID: start.ID, Name: start.Name, Signature: start.Signature})
	r.extend(block, start.Text+start.Thinking+start.Data)
	if input, _ := start.Input.(map[string]any); len(input) > 0 { // some gateways send it whole
		r.extend(block, start.JSON.Input.Raw())
	}
	return block
}
