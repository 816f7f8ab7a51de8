package httpapi

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mtw"
)

func (a *api) startRun(c *call) error {
	body, err := a.readObject(c)
	if err != nil {
		return err
	}
	task, err := parseTask(body)
	if err != nil {
		return badInput{err}
	}
	task.IdempotencyKey = cmp.Or(c.r.Header.Get("Idempotency-Key"), task.IdempotencyKey)
	receipt, err := c.session.Start(c.write(), task)
	if err != nil {
		return err
	}
	c.w.Header().Set("Location", "/v1/runs/"+receipt.ID.String())
	started := struct {
		*broker.RunInfo
		ID        ulid.ULID `json:"id"`
		Run       ulid.ULID `json:"run"`
		Duplicate bool      `json:"duplicate"`
	}{ID: receipt.ID, Run: receipt.ID, Duplicate: receipt.Duplicate}
	if info, err := c.session.Run(receipt.ID); err == nil { // it has started, whether or not it can be shown
		started.RunInfo = &info
	}
	answer, err := door.Marshal(started)
	if err == nil {
		writeRaw(c.w, created(receipt), answer)
	}
	return err
}

func parseTask(body []byte) (task broker.Task, err error) {
	params := door.JSONParams(body)
	task = params.TaskOptions()
	if task.Agent = params.Text("agent"); task.Agent == "" {
		task.Channel = params.Text("channel")
	} else {
		task.Chat = params.Text("channel")
	}
	inputs := 0
	for key, value := range mtw.Members(body) {
		switch name := string(key); name {
		case "agent", "channel", "parent", "timeout", "idempotency_key":
		case "metadata":
			task.Metadata = value
		case "payload":
			inputs++
			err = task.Payload.UnmarshalJSON(value)
		case "input", "text":
			inputs++
			if task.Payload = (mtw.Payload{Kind: mtw.KindJSON, Data: value}); value[0] == '"' {
				var text string
				text, err = mtw.String(value)
				task.Payload = mtw.Payload{Kind: mtw.KindText, Data: []byte(text)}
			}
		default:
			err = errors.New("unknown field; there are agent, channel, input, payload, metadata, parent, timeout and idempotency_key")
		}
		if err != nil {
			return task, fmt.Errorf("%.64s: %w", string(key), err)
		}
	}
	if inputs != 1 {
		return task, errors.New(`give the task as one of "input" and "payload"`)
	}
	return task, params.Err()
}

func (*api) listRuns(c *call) error {
	filter := broker.RunFilter{
		Agent: c.Text("agent"), State: c.Text("state"), Tool: c.Text("tool"), Principal: c.Text("principal"), Channel: c.Text("channel"),
		Parent: c.ID("parent"), Since: c.Time("since"), Until: c.Time("until"), Before: c.ID("before"), Limit: c.Count("limit", 1),
	}
	if err := c.checked(); err != nil {
		return err
	}
	page, err := c.session.Runs(filter)
	return writeJSON(c.w, page, err)
}

// onRun makes a handler of one that needs the run in the path.
func onRun(handle func(*api, *call, ulid.ULID) error) func(*api, *call) error {
	return func(a *api, c *call) error {
		id := c.NeededID("id")
		if err := c.checked(); err != nil {
			return err
		}
		c.r.SetPathValue("name", broker.RunChannel(id))
		return handle(a, c, id)
	}
}

func (*api) showRun(c *call, id ulid.ULID) error {
	info, err := c.session.Run(id)
	return writeJSON(c.w, info, err)
}

func (*api) cancelRun(c *call, id ulid.ULID) error {
	info, err := c.session.Cancel(c.write(), id)
	return writeJSON(c.w, info, err)
}

func (a *api) answerTool(c *call, id ulid.ULID) error {
	body, err := a.readObject(c)
	if err != nil {
		return err
	}
	result := broker.ToolResult{Run: id, Payload: mtw.Payload{Kind: mtw.KindJSON, Data: body}, IdempotencyKey: c.r.Header.Get("Idempotency-Key")}
	receipt, err := c.session.Answer(c.write(), result)
	if err == nil {
		writeRaw(c.w, created(receipt), door.AppendReceipt(nil, receipt))
	}
	return err
}

func (a *api) runEvents(c *call, _ ulid.ULID) error { return a.events(c) }

func (a *api) eraseRun(c *call, _ ulid.ULID) error { return a.eraseChannel(c) }

func (*api) timeline(c *call, id ulid.ULID) error {
	span := broker.Range{After: cmp.Or(c.ID("after"), new(ulid.ULID)), Limit: cmp.Or(c.Count("limit", 1), broker.MaxPageSize)}
	if err := c.checked(); err != nil {
		return err
	}
	run, page, err := c.runAndRecords(id, span)
	if err == nil {
		body := page.AppendJSON(nil)
		writeRaw(c.w, http.StatusOK, append(append(append(body[:len(body)-1], `,"run":`...), run...), '}'))
	}
	return err
}

func (c *call) runAndRecords(id ulid.ULID, span broker.Range) (run []byte, page broker.Page, err error) {
	info, err := c.session.Run(id)
	if err == nil {
		run, err = door.Marshal(info)
	}
	if err == nil {
		page, err = c.session.History(c.channel(), span)
	}
	return run, page, err
}

// exportRun writes JSON lines: the run, then each of its records.
func (*api) exportRun(c *call, id ulid.ULID) error {
	span := broker.Range{After: new(ulid.ULID), Limit: broker.MaxPageSize}
	lines, page, err := c.runAndRecords(id, span)
	if err != nil {
		return err
	}
	c.w.Header().Set("Content-Type", "application/x-ndjson")
	c.w.Header().Set("Content-Disposition", `attachment; filename="run-`+id.String()+`.jsonl"`)
	for lines = append(lines, '\n'); ; lines = lines[:0] {
		for _, m := range page.Messages {
			lines, span.After = append(appendOnOneLine(lines, m), '\n'), &m.ID
		}
		if _, err := c.w.Write(lines); err != nil || !page.HasMore {
			return nil //nolint:nilerr // the peer has gone
		}
		if page, err = c.session.History(c.channel(), span); err != nil {
			panic(http.ErrAbortHandler) // so that the peer does not take part for the whole
		}
	}
}
