// Package mcp serves the Model Context Protocol: tools with which an AI host calls MDP
// clients, publishes, and reads history and runs.
//
// It keeps no sessions. Each HTTP request is admitted by itself, and acts as its own principal.
package mcp

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"runtime/debug"
	"slices"
	"time"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mdp"
)

// envelopeRoom is what a request may add to the largest message.
const envelopeRoom = 64 << 10

// Options configure the door.
type Options struct {
	Broker         *broker.Broker
	Gate           door.Gate
	MaxMessageSize int
	// CallTimeout is the longest that an MDP client may take, and WriteTimeout what a peer gets beyond it.
	CallTimeout, WriteTimeout time.Duration
}

// caller is one admitted request. The SDK passes on a context's values, but not its end.
type caller struct {
	ctx     context.Context
	session *broker.Session
}

type callerKey struct{}

func callerOf(ctx context.Context) caller { return ctx.Value(callerKey{}).(caller) }

func implementation() *sdk.Implementation {
	about := &sdk.Implementation{Name: "annal", Version: "(devel)"}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		about.Version = info.Main.Version
	}
	return about
}

func newServer() *sdk.Server {
	return sdk.NewServer(implementation(), &sdk.ServerOptions{Capabilities: &sdk.ServerCapabilities{Tools: &sdk.ToolCapabilities{}}})
}

// New returns the handler of the streamable HTTP transport.
func New(opts Options) http.Handler {
	server := newServer()
	for _, t := range tools {
		server.AddTool(t.describe(), t.handle)
	}
	server.AddReceivingMiddleware(audit)
	maxBody := int64(opts.MaxMessageSize + envelopeRoom)
	transport := sdk.NewStreamableHTTPHandler(func(*http.Request) *sdk.Server { return server }, &sdk.StreamableHTTPOptions{
		Stateless: true, JSONResponse: true, MaxRequestBodyBytes: maxBody,
		DisableLocalhostProtection: true, // the server checks Host and Origin, and this would refuse a proxy on the same machine
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		session, err := admit(opts, r)
		if err != nil {
			door.WriteProblem(w, err)
			return
		}
		defer session.Close("normal")
		control, deadline := http.NewResponseController(w), time.Now().Add(opts.CallTimeout+opts.WriteTimeout)
		_, _ = control.SetReadDeadline(deadline), control.SetWriteDeadline(deadline) // they fail only if the peer has gone
		w.Header().Set("X-Content-Type-Options", "nosniff")
		if err := checkBatch(w, r, maxBody); err != nil {
			opts.Broker.CountRefusal(err)
			door.WriteProblem(w, err)
			return
		}
		transport.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), callerKey{}, caller{r.Context(), session})))
	})
}

func admit(opts Options, r *http.Request) (session *broker.Session, err error) {
	peer, credentials := door.PeerOf(r, broker.DoorMCP), door.CredentialsOf(r)
	peer.Secret = credentials.Token
	if peer.Principal, err = opts.Gate.Admit(credentials); err != nil {
		opts.Broker.CountRefusal(err)
		return nil, err
	}
	return opts.Broker.Attach(peer)
}

// audit logs the requests that reach no tool. The SDK has refused the methods that it does not know.
func audit(next sdk.MethodHandler) sdk.MethodHandler {
	return func(ctx context.Context, method string, request sdk.Request) (sdk.Result, error) {
		session := callerOf(ctx).session
		switch call, isCall := request.(*sdk.CallToolRequest); {
		case method == "ping":
		case method == "subscriptions/listen": // it would hold a request open, and nothing here changes
			_ = session.Refuse(method, "", broker.Unsupported.Errorf("not offered"))
			return nil, &jsonrpc.Error{Code: jsonrpc.CodeMethodNotFound, Message: "this server sends no notifications"}
		case !isCall:
			if err := session.NoteHandshake(method); err != nil {
				return nil, &jsonrpc.Error{Code: jsonrpc.CodeInvalidRequest, Message: broker.AsError(err).Message}
			}
		case call.Params == nil || !slices.ContainsFunc(tools, func(t tool) bool { return t.name == call.Params.Name }):
			_ = session.Refuse(method, "", broker.NotFound.Errorf("no such tool")) // the SDK tells the peer
		}
		return next(ctx, method, request)
	}
}

// handle gives a result twice, as structure and as text. A refusal is only text.
func (t tool) handle(ctx context.Context, request *sdk.CallToolRequest) (*sdk.CallToolResult, error) {
	value, err := t.run(callerOf(ctx), t.name, request.Params.Arguments)
	var text []byte
	if err == nil {
		text, err = door.Marshal(value)
	}
	if err != nil {
		refusal := broker.AsError(err)
		return errorResult(fmt.Sprintf("%s: %s", refusal.Reason, refusal.Message)), nil
	}
	result, isCall := value.(mdp.Result)
	return &sdk.CallToolResult{
		Content: []sdk.Content{&sdk.TextContent{Text: string(text)}}, StructuredContent: json.RawMessage(text), IsError: isCall && !result.OK,
	}, nil
}

func errorResult(text string) *sdk.CallToolResult {
	return &sdk.CallToolResult{Content: []sdk.Content{&sdk.TextContent{Text: text}}, IsError: true}
}
