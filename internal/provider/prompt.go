package provider

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
)

// openingOf turns a task into the conversation that the model is first given.
func openingOf(task replay.Content, opts *Options) (*conversation, error) {
	if task.Payload.Kind == mtw.KindBinary {
		return nil, broker.BadRequest.Errorf("this agent takes Text or Json, not Binary")
	}
	prompt := string(task.Payload.Data)
	if task.Payload.Kind == mtw.KindJSON {
		prompt = asText(task.Payload.Data)
	}
	var context []struct{ Role, Content string }
	if raw := replay.Member(task.Metadata, "context"); raw != nil && json.Unmarshal(raw, &context) != nil {
		return nil, broker.BadRequest.Errorf("metadata.context must be a list of objects, each with a role and its content as text")
	}
	system := []string{opts.System}
	if raw := replay.Member(task.Metadata, "system_prompt"); opts.AllowSystemPrompt && raw != nil {
		var text string
		if json.Unmarshal(raw, &text) != nil {
			return nil, broker.BadRequest.Errorf("metadata.system_prompt must be text")
		}
		system = append(system, text)
	}
	c := new(conversation)
	for i, m := range context {
		switch m.Role {
		case "system":
			if opts.AllowSystemPrompt && !slices.Contains(system, m.Content) {
				system = append(system, m.Content)
			}
		case "user", "assistant":
			if !isBlank(m.Content) {
				c.messages = append(c.messages, textMessage(m.Role == "assistant", m.Content))
			}
		default:
			return nil, broker.BadRequest.Errorf("item %d of metadata.context has the role %.32q, not user, assistant or system", i+1, m.Role)
		}
	}
	c.system = strings.Join(slices.DeleteFunc(system, isBlank), "\n\n")

	// Upstream's wrappers end the context with the prompt.
	var asked string
	if n := len(c.messages); n > 0 && !c.messages[n-1].fromModel {
		asked = c.messages[n-1].parts[0].Text
	}
	switch {
	case isBlank(prompt) && asked == "":
		return nil, broker.BadRequest.Errorf("the task has no prompt")
	case !isBlank(prompt) && prompt != asked:
		c.messages = append(c.messages, textMessage(false, prompt))
	}
	return c, nil
}

func isBlank(text string) bool { return strings.TrimSpace(text) == "" }

// asText gives a JSON string's text, nothing for null, and any other value as it is written.
func asText(value []byte) (text string) {
	if json.Unmarshal(value, &text) != nil {
		return string(value)
	}
	return text
}
