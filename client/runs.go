package client

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"
)

// RunInfo describes a run. Times are in Unix milliseconds, and 0 if they have not come.
type RunInfo struct {
	ID        string `json:"id"`
	Agent     string `json:"agent,omitempty"`
	Channel   string `json:"channel,omitempty"` // of a request
	State     string `json:"state"`             // as in [RunEvent]
	Reason    string `json:"reason,omitempty"`  // why the server ended it
	Requester string `json:"requester"`
	Worker    string `json:"worker,omitempty"`
	Attempt   uint64 `json:"attempt,omitempty"`
	Parent    string `json:"parent,omitempty"`
	Chat      string `json:"chat,omitempty"`
	MessageID string `json:"message_id,omitempty"` // of its message in the chat

	CreatedAt int64 `json:"created_at"`
	StartedAt int64 `json:"started_at,omitempty"`
	EndedAt   int64 `json:"ended_at,omitempty"`
	// FirstChunkMillis is the time from the task to the worker's first output, if there was one.
	FirstChunkMillis *int64 `json:"first_chunk_ms,omitempty"`

	Outputs      uint64   `json:"outputs"`
	ToolCalls    uint64   `json:"tool_calls"`
	Tools        []string `json:"tools,omitempty"`
	InputTokens  uint64   `json:"input_tokens"`
	OutputTokens uint64   `json:"output_tokens"`

	// A listing leaves out the content, from here to Erased.
	Text         string     `json:"text,omitempty"` // the answer so far
	Truncated    bool       `json:"truncated,omitempty"`
	Cursor       string     `json:"cursor,omitempty"` // the last record that Text covers
	PendingTools []ToolCall `json:"pending_tools,omitempty"`
	Result       *Payload   `json:"result,omitempty"` // a final payload that is not text
	Error        *Error     `json:"error,omitempty"`  // why it did not complete
	Erased       bool       `json:"erased,omitempty"`

	Raw []byte `json:"-"` // the run as received
}

func decodeRunInfo(raw []byte) (RunInfo, error) {
	var run struct {
		RunInfo
		Error json.RawMessage `json:"error"` // a worker's, of any shape
	}
	if err := json.Unmarshal(raw, &run); err != nil {
		return RunInfo{}, unreadable(err)
	}
	if run.Raw = raw; run.Error != nil {
		run.RunInfo.Error = runError(run.State, run.Error)
	}
	return run.RunInfo, nil
}

func runPath(id, leaf string) (string, error) {
	id, err := canonicalID("run", id)
	return "/v1/runs/" + id + leaf, err
}

// RunInfo describes a run, with its text so far.
func (c *Client) RunInfo(ctx context.Context, id string) (RunInfo, error) {
	return c.runInfo(ctx, http.MethodGet, id, "")
}

// CancelRun is [Run.Cancel] over HTTP. It returns the run, in whichever final state came first.
func (c *Client) CancelRun(ctx context.Context, id string) (RunInfo, error) {
	return c.runInfo(ctx, http.MethodPost, id, "/cancel")
}

func (c *Client) runInfo(ctx context.Context, method, id, leaf string) (RunInfo, error) {
	path, err := runPath(id, leaf)
	if err != nil {
		return RunInfo{}, err
	}
	var raw json.RawMessage
	if err := c.do(ctx, request{method: method, path: path, repeat: repeatable}, &raw); err != nil {
		return RunInfo{}, err
	}
	return decodeRunInfo(raw)
}

// AnswerTool is [Run.Answer] over HTTP.
func (c *Client) AnswerTool(ctx context.Context, runID string, result ToolResult) error {
	path, err := runPath(runID, "/results")
	if err != nil {
		return err
	}
	body, err := result.encode()
	if err != nil {
		return err
	}
	return c.do(ctx, request{method: http.MethodPost, path: path, body: body, repeat: atMostOnce}, &Receipt{})
}

// RunsOptions chooses a page of the runs that the principal may see. An empty field selects all.
type RunsOptions struct {
	Agent, State, Tool string
	Principal          string // the requester or the worker
	Channel            string // a request's, or the chat that a run is tied to
	Parent             string
	Since, Until       time.Time // when it was created
	Before             string    // the Next of the page before
	Limit              int
}

// RunPage is part of a listing, newest first. It may be short or empty while HasMore is true.
type RunPage struct {
	Runs    []RunInfo
	HasMore bool
	Next    string
}

// Runs lists runs, without their content.
func (c *Client) Runs(ctx context.Context, opts RunsOptions) (RunPage, error) {
	query := pageQuery("", opts.Limit)
	for name, value := range map[string]string{
		"agent": opts.Agent, "state": opts.State, "tool": opts.Tool, "principal": opts.Principal,
		"channel": opts.Channel, "parent": opts.Parent, "before": opts.Before,
	} {
		setIfGiven(query, name, value)
	}
	for name, value := range map[string]time.Time{"since": opts.Since, "until": opts.Until} {
		if millis, given := startTime(value, false); given {
			query.Set(name, strconv.FormatInt(millis, 10))
		}
	}
	var body struct {
		Runs    []json.RawMessage `json:"runs"`
		HasMore bool              `json:"has_more"`
		Next    string            `json:"next"`
	}
	err := c.get(ctx, "/v1/runs", query, &body)
	page := RunPage{Runs: make([]RunInfo, len(body.Runs)), HasMore: body.HasMore, Next: body.Next}
	for i := 0; err == nil && i < len(body.Runs); i++ {
		page.Runs[i], err = decodeRunInfo(body.Runs[i])
	}
	if err != nil {
		return RunPage{}, err
	}
	return page, nil
}

// TimelinePage is a run and some of its records, oldest first.
type TimelinePage struct {
	Run      RunInfo
	Messages []Message
	HasMore  bool
}

// Timeline returns up to 1,000 of a run's records, from its task or else after the record with the given ID.
func (c *Client) Timeline(ctx context.Context, id, after string) (page TimelinePage, err error) {
	path, err := runPath(id, "/timeline")
	if err != nil {
		return page, err
	}
	var body struct {
		Run      json.RawMessage   `json:"run"`
		Messages []json.RawMessage `json:"messages"`
		HasMore  bool              `json:"has_more"`
	}
	if err := c.get(ctx, path, pageQuery(after, 0), &body); err != nil {
		return page, err
	}
	if page.Run, err = decodeRunInfo(body.Run); err != nil {
		return page, err
	}
	page.HasMore = body.HasMore
	page.Messages, err = decodeMessages(body.Messages...)
	return page, err
}

// ExportRun writes JSON lines to w: the run, and then each of its records. After an error, w may have part of them.
func (c *Client) ExportRun(ctx context.Context, id string, w io.Writer) error {
	path, err := runPath(id, "/export")
	if err != nil {
		return err
	}
	lines, err := c.open(ctx, request{method: http.MethodGet, path: path, repeat: repeatable})
	if err != nil {
		return err
	}
	defer lines.Close()
	if _, err := io.Copy(w, lines); err != nil {
		return fmt.Errorf("export the run: %w", describe(err))
	}
	return nil
}
