package provider

import (
	"context"
	"encoding/json"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
)

// recall rebuilds a resumed run from its outputs. The broker sends its tool results again.
func (r *run) recall(ctx context.Context) error {
	if r.task.Outputs == 0 {
		return nil
	}
	for after := r.task.Run; ctx.Err() == nil; {
		page, err := r.out.session.History(broker.RunChannel(r.task.Run), broker.Range{After: &after, Limit: broker.MaxPageSize})
		if err != nil {
			return err
		}
		for _, m := range page.Messages {
			if err := r.recallOutput(m); err != nil {
				return err
			}
			after = m.ID
		}
		if page.HasMore {
			continue
		}
		if r.spoken { // asking again would pay twice, for an answer that does not fit the text so far
			return errCut
		}
		return nil
	}
	r.spoken = false // the rest of the log may close the turn
	return ctx.Err()
}

func (r *run) recallOutput(m *replay.Message) error {
	isCall := m.Type() == mtw.TypeAgentToolCall
	if m.Type() == mtw.TypeAgentToolResult { // before anything is run again for want of it
		r.results.add(m.Payload.Data)
	}
	if !isCall && m.Type() != mtw.TypeAgentChunk {
		return nil
	}
	var stored marks
	if json.Unmarshal(m.Metadata, &stored) != nil { // erased, or lost to a repair
		return errCut
	}
	if isCall {
		r.sent[asText(replay.Member(m.Payload.Data, "id"))] = m.ID.Timestamp()
	}
	if r.spoken = stored.Turn >= r.turn; stored.Reply == nil {
		return nil
	}
	reply := message{fromModel: true, parts: stored.Reply}
	for _, call := range reply.calls() {
		r.callIDs[call.ID] = true
	}
	r.messages = append(r.messages, reply)
	r.advance(stored)
	return nil
}
