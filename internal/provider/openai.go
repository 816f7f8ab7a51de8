package provider

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"

	"github.com/sashabaranov/go-openai"
)

// openAI speaks the Chat Completions API, which most model servers also offer.
type openAI struct {
	client  *openai.Client
	request openai.ChatCompletionRequest // all but the messages
}

func newOpenAI(opts Options) *openAI {
	cfg := openai.DefaultConfig(opts.APIKey)
	cfg.BaseURL, cfg.HTTPClient = opts.BaseURL, newTransport()
	cfg.EmptyMessagesLimit = math.MaxUint // keep-alive comments count as empty
	request := openai.ChatCompletionRequest{Model: opts.Model, StreamOptions: &openai.StreamOptions{IncludeUsage: true}}
	older := request
	older.MaxTokens = opts.MaxTokens //nolint:staticcheck // the only name that Ollama documents
	if errors.Is(openai.NewReasoningValidator().Validate(older), openai.ErrReasoningModelMaxTokensDeprecated) {
		request.MaxCompletionTokens = opts.MaxTokens
	} else {
		request = older
	}
	return &openAI{openai.NewClientWithConfig(cfg), request}
}

func openAITools(c *conversation) (tools []openai.Tool) {
	for _, t := range c.tools {
		function := &openai.FunctionDefinition{Name: t.Name, Description: t.Description, Parameters: t.Parameters}
		tools = append(tools, openai.Tool{Type: openai.ToolTypeFunction, Function: function})
	}
	return tools
}

func openAIMessages(c *conversation) (messages []openai.ChatCompletionMessage) {
	if c.system != "" {
		messages = append(messages, openai.ChatCompletionMessage{Role: openai.ChatMessageRoleSystem, Content: c.system})
	}
	for _, m := range c.messages {
		said := openai.ChatCompletionMessage{Role: openai.ChatMessageRoleUser}
		if m.fromModel {
			said.Role = openai.ChatMessageRoleAssistant
		}
		var results []openai.ChatCompletionMessage
		for _, p := range m.parts {
			switch p.Type {
			case partText:
				said.Content += p.Text
			case partThinking:
				said.ReasoningContent += p.Text
			case partCall:
				function := openai.FunctionCall{Name: p.Name, Arguments: p.Text}
				said.ToolCalls = append(said.ToolCalls, openai.ToolCall{ID: p.ID, Type: openai.ToolTypeFunction, Function: function})
				if p.result.isError { // the API has no flag for it
					p.result.content = "Error: " + p.result.content
				}
				results = append(results, openai.ChatCompletionMessage{Role: openai.ChatMessageRoleTool, ToolCallID: p.ID, Content: p.result.content})
			}
		}
		messages = append(append(messages, said), results...)
	}
	return messages
}

func (o *openAI) stream(ctx context.Context, c *conversation, d *draft) error {
	request := o.request
	request.Messages, request.Tools = openAIMessages(c), openAITools(c)
	stream, err := o.client.CreateChatCompletionStream(ctx, request)
	if err != nil {
		return err
	}
	defer stream.Close()
	reply := openAIReply{draft: d, calls: map[int]*draftPart{}}
	for {
		line, err := stream.RecvRaw()
		if reported, ok := errors.AsType[*openai.APIError](err); ok {
			return openAIFault(reported)
		}
		switch {
		case errors.Is(err, io.EOF): // [DONE]; see streamBody
			return nil
		case err != nil:
			return err
		case line == nil: // the library saw an error and could not parse it
			return streamFault("its text could not be read", 0)
		}
		if err := reply.add(line); err != nil {
			return err
		}
	}
}

func openAIFault(reported *openai.APIError) error {
	status, _ := reported.Code.(int)
	if reported.Type == "server_error" {
		status = http.StatusInternalServerError
	}
	return streamFault(reported.Message, status)
}

type openAIReply struct {
	*draft
	text, thinking *draftPart
	calls          map[int]*draftPart // by index
}

func (r *openAIReply) add(line []byte) error {
	var chunk struct {
		openai.ChatCompletionStreamResponse
		Error *openai.APIError `json:"error"`
	}
	if err := json.Unmarshal(line, &chunk); err != nil {
		return fmt.Errorf("its stream has a malformed event: %w", err)
	}
	if chunk.Usage != nil {
		r.usage = usage{int64(chunk.Usage.PromptTokens), int64(chunk.Usage.CompletionTokens)}
	}
	if chunk.Error != nil {
		return openAIFault(chunk.Error)
	}
	if chunk.Object == "error" { // older vLLM
		return streamFault(errorText(line), 0)
	}
	for _, choice := range chunk.Choices {
		r.addText(&r.thinking, partThinking, choice.Delta.ReasoningContent)
		r.addText(&r.text, partText, choice.Delta.Content+choice.Delta.Refusal)
		for _, fragment := range choice.Delta.ToolCalls {
			r.addFragment(fragment)
		}
		if r.finish = cmp.Or(string(choice.FinishReason), r.finish); r.finish == "error" {
			return streamFault("the model stopped with the reason \"error\"", 0)
		}
	}
	return nil
}

func (r *openAIReply) addText(p **draftPart, kind, text string) {
	if *p == nil && text != "" {
		*p = r.open(part{Type: kind})
	}
	r.extend(*p, text)
}

func (r *openAIReply) addFragment(fragment openai.ToolCall) {
	index := *cmp.Or(fragment.Index, new(0))
	call := r.calls[index]
	if call == nil || beginsAnother(call, fragment) {
		call = r.open(part{Type: partCall})
		r.calls[index] = call
	}
	call.ID, call.Name = cmp.Or(call.ID, fragment.ID), cmp.Or(call.Name, fragment.Function.Name)
	r.extend(call, fragment.Function.Arguments)
}

// beginsAnother is for servers that give every call the index 0, or none, and perhaps no id.
func beginsAnother(call *draftPart, fragment openai.ToolCall) bool {
	switch {
	case fragment.Function.Name == "":
		return false
	case fragment.ID != "" && call.ID != "":
		return fragment.ID != call.ID
	}
	return fragment.Function.Arguments != "" && json.Valid([]byte(call.text.String()))
}
