package mcp

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mtw"
)

type publication struct {
	Channel        string          `json:"channel"`
	Text           *string         `json:"text"`
	Data           json.RawMessage `json:"data"`
	Metadata       json.RawMessage `json:"metadata"`
	IdempotencyKey string          `json:"idempotencyKey"`
}

func publish(c caller, p publication) (any, error) {
	if (p.Text == nil) == (p.Data == nil) {
		return nil, c.session.Refuse("publish", p.Channel, errors.New("give one of text and data"))
	}
	payload := mtw.Payload{Kind: mtw.KindJSON, Data: p.Data}
	if p.Text != nil {
		payload = mtw.Payload{Kind: mtw.KindText, Data: []byte(*p.Text)}
	}
	receipt, err := c.session.Publish(context.WithoutCancel(c.ctx), broker.Publish{Channel: p.Channel, Payload: payload, Metadata: p.Metadata, IdempotencyKey: p.IdempotencyKey})
	return json.RawMessage(door.AppendReceipt(nil, receipt)), err
}

// paramsOf reads positions and counts as the other doors do.
func paramsOf(arguments any) *door.Params {
	data, _ := json.Marshal(arguments) // it has just been decoded
	return door.JSONParams(data)
}

type historyQuery struct {
	Channel string          `json:"channel"`
	After   string          `json:"after,omitempty"`
	Before  string          `json:"before,omitempty"`
	Since   json.RawMessage `json:"since,omitempty"`
	Limit   *int            `json:"limit,omitempty"`
}

func readHistory(c caller, query historyQuery) (any, error) {
	params := paramsOf(query)
	span := params.Range()
	if err := params.Err(); err != nil {
		return nil, c.session.Refuse("history", query.Channel, err)
	}
	page, err := c.session.History(query.Channel, span)
	return json.RawMessage(page.AppendJSON(nil)), err
}

type runQuery struct {
	Agent     string `json:"agent"`
	Channel   string `json:"channel"`
	Principal string `json:"principal"`
	Tool      string `json:"tool"`
	State     string `json:"state"`
	Parent    string `json:"parent,omitempty"`
	Before    string `json:"before,omitempty"`
	Limit     *int   `json:"limit,omitempty"`
}

func listRuns(c caller, query runQuery) (any, error) {
	params := paramsOf(query)
	filter := broker.RunFilter{
		Agent: query.Agent, Channel: query.Channel, Principal: query.Principal, Tool: query.Tool, State: query.State,
		Parent: params.ID("parent"), Before: params.ID("before"), Limit: params.Count("limit", 1),
	}
	if err := params.Err(); err != nil {
		return nil, c.session.Refuse("runs", "", err)
	}
	return c.session.Runs(filter)
}

type runName struct {
	ID string `json:"id,omitempty"`
}

func getRun(c caller, name runName) (any, error) {
	params := paramsOf(name)
	id := params.NeededID("id")
	if err := params.Err(); err != nil {
		return nil, c.session.Refuse("run", "", err)
	}
	return c.session.Run(id)
}
