package provider

import (
	"context"
	"strings"
)

// model is one provider's API.
type model interface {
	// stream makes one request, and adds to the draft what arrives. It returns nil
	// only after the stream's terminator.
	stream(ctx context.Context, c *conversation, d *draft) error
}

// The finish reasons that decide anything, in OpenAI's words. Others are passed on.
const (
	finishStop     = "stop"
	finishLength   = "length"
	finishFiltered = "content_filter"
)

type conversation struct {
	system   string
	messages []message
	// tools are what the next turn is offered.
	tools []Tool
}

// message is the user's or the model's. The model's stands for its calls' results too.
type message struct {
	fromModel bool
	parts     []part
}

func textMessage(fromModel bool, text string) message {
	return message{fromModel, []part{{Type: partText, Text: text}}}
}

func (m message) calls() (calls []*part) {
	for i := range m.parts {
		if m.parts[i].Type == partCall {
			calls = append(calls, &m.parts[i])
		}
	}
	return calls
}

const (
	partText = "text"
	partCall = "tool_call"
	// Providers want a model's reasoning back, unchanged, along with its calls' results.
	partThinking = "thinking"
	partRedacted = "redacted_thinking"
)

// part is a piece of a message. Its JSON is stored in runs, and frozen.
type part struct {
	Type string `json:"type"`
	// Text is, for a call, its arguments: a JSON object once the call has been vetted.
	Text      string `json:"text,omitempty"`
	Signature string `json:"signature,omitempty"`
	ID        string `json:"id,omitempty"`
	Name      string `json:"name,omitempty"`
	// Rejected is what the model is told of a call that the requester is not sent.
	Rejected string `json:"rejected,omitempty"`
	// Target is set on a call that the agent runs itself.
	Target *target `json:"target,omitempty"`

	result result
}

type usage struct {
	Input  int64 `json:"input_tokens"`
	Output int64 `json:"output_tokens"`
}

func (u usage) plus(other usage) usage { return usage{u.Input + other.Input, u.Output + other.Output} }

// draft is a reply as it arrives.
type draft struct {
	// emit is given each piece of text at once.
	emit   func(text string)
	parts  []*draftPart
	usage  usage
	finish string
	// begun says that the model has produced something, shown or not.
	begun bool
}

type draftPart struct {
	part
	text strings.Builder
}

func (d *draft) open(p part) *draftPart {
	d.parts = append(d.parts, &draftPart{part: p})
	d.begun = d.begun || p.Type == partCall
	return d.parts[len(d.parts)-1]
}

func (d *draft) extend(p *draftPart, text string) {
	if text == "" {
		return
	}
	text, d.begun = strings.ToValidUTF8(text, "\uFFFD"), true
	if p.text.WriteString(text); p.Type == partText {
		d.emit(text)
	}
}

func (d *draft) message() message {
	m := message{fromModel: true}
	for _, p := range d.parts {
		p.Text = p.text.String()
		m.parts = append(m.parts, p.part)
	}
	return m
}
