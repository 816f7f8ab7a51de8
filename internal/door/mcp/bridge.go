package mcp

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"
)

// Bridge offers a running server's tools on a pair of streams.
type Bridge struct {
	// Endpoint is the URL of the server's /mcp, and HTTP adds the credentials.
	Endpoint string
	HTTP     *http.Client
	// Timeout bounds one call.
	Timeout time.Duration
}

// Serve fails at once if the server cannot be asked for its tools. Otherwise it returns when in or ctx ends.
func (b Bridge) Serve(ctx context.Context, in io.Reader, out io.Writer) error {
	server := newServer()
	err := b.use(ctx, func(ctx context.Context, session *sdk.ClientSession) error {
		for t, err := range session.Tools(ctx, nil) {
			if err != nil {
				return err
			}
			if schema, _ := t.InputSchema.(map[string]any); schema["type"] != "object" { // the SDK would panic
				return errors.New("the server lists a tool whose arguments are not an object")
			}
			server.AddTool(t, b.forward)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := server.Run(ctx, &sdk.IOTransport{Reader: io.NopCloser(in), Writer: keptOpen{out}}); ctx.Err() == nil && !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

type keptOpen struct{ io.Writer }

func (keptOpen) Close() error { return nil }

// use connects afresh, so that the bridge outlives a restart of the server.
func (b Bridge) use(ctx context.Context, work func(context.Context, *sdk.ClientSession) error) error {
	ctx, cancel := context.WithTimeout(ctx, b.Timeout)
	defer cancel()
	transport := &sdk.StreamableClientTransport{Endpoint: b.Endpoint, HTTPClient: b.HTTP, MaxRetries: -1, DisableStandaloneSSE: true}
	session, err := sdk.NewClient(implementation(), nil).Connect(ctx, transport, nil)
	if err != nil {
		return err
	}
	defer session.Close()
	return work(ctx, session)
}

func (b Bridge) forward(ctx context.Context, request *sdk.CallToolRequest) (*sdk.CallToolResult, error) {
	params := &sdk.CallToolParams{Name: request.Params.Name}
	if len(request.Params.Arguments) > 0 {
		params.Arguments = request.Params.Arguments
	}
	var answer *sdk.CallToolResult
	err := b.use(ctx, func(ctx context.Context, session *sdk.ClientSession) (err error) {
		answer, err = session.CallTool(ctx, params)
		return err
	})
	if err != nil {
		return errorResult("the Annal server gave no result: " + err.Error()), nil //nolint:nilerr // for the model to read
	}
	result := &sdk.CallToolResult{Content: answer.Content, StructuredContent: answer.StructuredContent, IsError: answer.IsError}
	if len(result.Content) == 1 && result.StructuredContent != nil { // whose numbers the SDK has rounded
		if text, ok := result.Content[0].(*sdk.TextContent); ok && json.Valid([]byte(text.Text)) {
			result.StructuredContent = json.RawMessage(text.Text)
		}
	}
	return result, nil
}
