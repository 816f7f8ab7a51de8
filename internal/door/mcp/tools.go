package mcp

import (
	"encoding/json"
	"strings"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/annal-project/annal/protocol/mdp"
)

type tool struct {
	name, about string
	// arguments are the members of its schema's properties, and required names some of them.
	arguments, required string
	readOnly            bool
	run                 runner
}

// runner takes arguments as they were sent. The SDK's typed handlers would round large numbers.
type runner func(c caller, name string, arguments json.RawMessage) (any, error)

func taking[A any](run func(caller, A) (any, error)) runner {
	return func(c caller, name string, raw json.RawMessage) (any, error) {
		var arguments A
		if len(raw) > 0 {
			if err := mdp.DecodeStrictly(raw, &arguments); err != nil {
				return nil, c.session.Refuse(name, "", err)
			}
		}
		return run(c, arguments)
	}
}

func (t tool) describe() *sdk.Tool {
	schema := map[string]any{"type": "object", "properties": json.RawMessage("{" + t.arguments + "}"), "additionalProperties": false}
	if t.required != "" {
		schema["required"] = strings.Fields(t.required)
	}
	return &sdk.Tool{Name: t.name, Description: t.about, InputSchema: json.RawMessage(mdp.Encode(schema)), Annotations: &sdk.ToolAnnotations{ReadOnlyHint: t.readOnly}}
}

const (
	searchArgument = `"search": {"type": "string", "description": "Keep only what contains this text, in any case"}`
	limitArgument  = `"limit": {"type": "integer", "minimum": 1, "maximum": 1000, "description": "The most to return; 100 by default"}`
	textMap        = `{"type": "object", "additionalProperties": {"type": "string"}}`
	callArguments  = `"method": {"type": "string", "enum": ["GET", "POST", "PUT", "PATCH", "DELETE"], "description": "GET for a skill or a prompt"},
		"path": {"type": "string", "description": "With values in place of its :parameters, such as /todos/42"},
		"query": {"type": "object"}, "body": {"description": "Any JSON"}, "headers": ` + textMap + `,
		"auth": {"type": "object", "description": "Credentials for the client, which are not stored", "properties": {
			"scheme": {"type": "string"}, "token": {"type": "string"}, "headers": ` + textMap + `, "metadata": {"type": "object"}}}`
)

var tools = []tool{
	{"listClients", "List the connected MDP clients that you may call, each with its paths.", searchArgument, "", true, taking(listClients)},
	{"listPaths", "List the paths that MDP clients offer. Those of four or more segments need depth or search.",
		`"clientId": {"type": "string"}, "depth": {"type": "integer", "minimum": 1, "description": "Show paths of up to depth + 2 segments"}, ` + searchArgument,
		"", true, taking(listPaths)},
	{"callPath", "Call a path of one MDP client, and wait for its answer.",
		`"clientId": {"type": "string"}, ` + callArguments, "clientId method path", false, taking(callPath)},
	{"callPaths", "Call a path on several MDP clients at once: those named, or else all that have it.",
		`"clientIds": {"type": "array", "items": {"type": "string"}}, ` + callArguments, "method path", false, taking(callPaths)},
	{"publish", "Store a message in a channel, and deliver it to the subscribers. Give one of text and data.",
		`"channel": {"type": "string"}, "text": {"type": "string"}, "data": {"description": "Any JSON"}, "metadata": {"type": "object"},
		"idempotencyKey": {"type": "string", "description": "A repeat with this key within 24 hours stores nothing"}`, "channel", false, taking(publish)},
	{"readHistory", "Read a page of a channel, oldest first; with no position, the newest page. A run's records are the channel _run.<its id>.",
		`"channel": {"type": "string"}, "after": {"type": "string", "description": "A message's id"}, "before": {"type": "string", "description": "A message's id"},
		"since": {"type": "string", "description": "An RFC 3339 time, or 0 for the start"}, ` + limitArgument, "channel", true, taking(readHistory)},
	{"listRuns", "List the agent runs and requests that you may see, newest first. Calls to an MDP client have the channel mdp.<its id>.",
		`"agent": {"type": "string"}, "channel": {"type": "string"}, "principal": {"type": "string"}, "tool": {"type": "string"}, "parent": {"type": "string"},
		"state": {"type": "string", "enum": ["queued", "running", "completed", "failed", "cancelled", "interrupted"]},
		"before": {"type": "string", "description": "The next of the page before"}, ` + limitArgument, "", true, taking(listRuns)},
	{"getRun", "Show a run: its state, its text so far, and its result or error.", `"id": {"type": "string"}`, "id", true, taking(getRun)},
}
