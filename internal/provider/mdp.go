package provider

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mdp"
	"github.com/annal-project/annal/protocol/mtw"
)

const (
	// maxTools is as many as OpenAI takes in one request.
	maxTools       = 128
	maxToolNameLen = 64
	// maxServedResult bounds what the model is given of a result. However it is escaped, it can be stored.
	maxServedResult = 256 << 10
	// keyLife is safely within the time that the broker remembers an idempotency key.
	keyLife = 23 * time.Hour
)

// pathTool is an MDP client's path, as the model was offered it.
type pathTool struct {
	clientID string
	entry    mdp.Entry
}

// target is where a call that the agent runs itself goes. Its JSON is stored in runs, and frozen.
type target struct {
	ClientID string `json:"client_id"`
	Method   string `json:"method"`
	Path     string `json:"path"`
}

type pathArguments struct {
	Params map[string]json.RawMessage `json:"params"`
	Query  json.RawMessage            `json:"query"`
	Body   json.RawMessage            `json:"body"`
}

// offerTools sets the next turn's tools: the configured ones, and the paths of those of the
// agent's MDP clients that are connected now.
func (r *run) offerTools() error {
	opts := &r.agent.opts
	if r.tools = slices.Clip(opts.Tools); len(opts.MDPClients) == 0 {
		return nil
	}
	clients, err := r.out.session.MDPClients()
	r.paths = map[string]pathTool{}
	for _, info := range clients {
		if !slices.Contains(opts.MDPClients, info.Client.ID) {
			continue
		}
		for _, entry := range info.Client.Paths {
			t := pathTool{info.Client.ID, entry}
			name := t.name(false)
			if r.offers(name) || len(name) > maxToolNameLen {
				name = t.name(true)
			}
			if len(r.tools) == maxTools {
				r.agent.logger.Warn("leaving out MDP paths: a model is offered only so many tools", "limit", maxTools)
				return nil
			}
			if !r.offers(name) {
				r.tools, r.paths[name] = append(r.tools, t.describe(name)), t
			}
		}
	}
	return err
}

func (r *run) offers(name string) bool {
	return slices.ContainsFunc(r.tools, func(t Tool) bool { return t.Name == name })
}

var notInToolName = regexp.MustCompile(`[^a-zA-Z0-9-]+`)

func (t pathTool) name(withDigest bool) string {
	whole := t.clientID + " " + strings.ToLower(t.entry.Method) + " " + t.entry.Path
	name := notInToolName.ReplaceAllString(whole, "_")
	if !withDigest {
		return name
	}
	digest := sha256.Sum256([]byte(whole))
	suffix := fmt.Sprintf("_%x", digest[:4])
	return name[:min(len(name), maxToolNameLen-len(suffix))] + suffix
}

func (t pathTool) describe(name string) Tool {
	type object = map[string]any
	input := "body"
	if t.entry.Method == "GET" || t.entry.Method == "DELETE" {
		input = "query"
	}
	properties := object{"query": object{"type": "object"}}
	if properties[input] = (object{"type": "object"}); t.entry.InputSchema != nil {
		properties[input] = t.entry.InputSchema
	}
	schema := object{"type": "object", "properties": properties}
	if names := t.entry.Params(); names != nil {
		params := object{}
		for _, name := range names {
			params[name] = object{"type": "string", "description": "Lowercase letters, digits, _ and -"}
		}
		properties["params"], schema["required"] = object{"type": "object", "properties": params, "required": names}, []string{"params"}
	}
	about := fmt.Sprintf("%s %s of %s. %.1000s", t.entry.Method, t.entry.Path, t.clientID, t.entry.Description)
	return Tool{Name: name, Description: strings.TrimSpace(about), Parameters: mdp.Encode(schema)}
}

// aim fixes a call's target, so that a restart needs no catalog.
func (t pathTool) aim(call *part) {
	var arguments pathArguments
	if err := mdp.DecodeStrictly([]byte(call.Text), &arguments); err != nil {
		call.Rejected = fmt.Sprintf("%.200v; the arguments are params, query and body", err)
		return
	}
	params := map[string]string{}
	for name, value := range arguments.Params {
		params[name] = asText(value)
	}
	path, err := t.entry.Fill(params)
	if err != nil {
		call.Rejected = err.Error()
		return
	}
	call.Target = &target{t.clientID, t.entry.Method, path}
}

// invoke runs a call as a child run. After a restart the key finds the same child, so a
// client never gets the call twice.
func (r *run) invoke(ctx context.Context, call *part) (mdp.Result, error) {
	if time.Since(r.sent[call.ID]) > keyLife {
		return mdp.Result{}, errors.New("the call is too old to be made now, and may have been made before")
	}
	var arguments pathArguments
	_ = json.Unmarshal([]byte(call.Text), &arguments) // checked by aim
	return r.out.session.Invoke(ctx, broker.Invocation{
		ClientID: call.Target.ClientID, Parent: r.task.Run, IdempotencyKey: fmt.Sprintf("%s/%x", r.task.Run, sha256.Sum256([]byte(call.ID))),
		Call: mdp.Call{Method: call.Target.Method, Path: call.Target.Path, Query: arguments.Query, Body: arguments.Body},
	})
}

// serve stores the result of a call that the agent runs itself, unless it has one.
func (r *run) serve(ctx context.Context, call *part) error {
	session := r.out.session
	if call.Target == nil || r.results.has(call.ID) {
		return nil
	}
	outcome, err := r.invoke(ctx, call)
	content := asText(outcome.Data)
	switch {
	case ctx.Err() != nil || session.Err() != nil || broker.Unavailable.Is(err) || broker.OutcomeUnknown.Is(err):
		return cmp.Or(ctx.Err(), context.Canceled) // the agent is going away, and takes the run up again
	case err != nil:
		content = broker.AsError(err).Message
	case !outcome.OK:
		content = outcome.Error.Message
	}
	if len(content) > maxServedResult {
		content = strings.ToValidUTF8(content[:maxServedResult], "") + "\n(cut short)"
	}
	data := mdp.Encode(map[string]any{"toolCallId": call.ID, "content": content, "isError": !outcome.OK})
	_, err = session.Answer(ctx, broker.ToolResult{Run: r.task.Run, Payload: mtw.Payload{Kind: mtw.KindJSON, Data: data}})
	if broker.NotPending.Is(err) { // it was stored before a restart, and is on its way
		return nil
	}
	return err
}
