package broker

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"sync"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// poster gives a chat's message for a run its final text. The message is stored empty
// with the task, which fixes its place in the chat, and edited once when the run ends. A
// run stays in the index's open list until then, so a crash only delays it.
type poster struct {
	broker *Broker
	// turn is held from reading a run's text until it is stored, so that an erasure cannot come between.
	turn sync.Mutex

	mu      sync.Mutex
	waiting []ulid.ULID
	alarm   alarm
}

// add never blocks.
func (p *poster) add(runs ...ulid.ULID) {
	p.mu.Lock()
	p.waiting = append(p.waiting, runs...)
	p.mu.Unlock()
	p.alarm.ring()
}

func (p *poster) loop() {
	b := p.broker
	for p.alarm.wait(context.Background(), b) == nil {
		p.alarm.reset()
		p.mu.Lock()
		runs := p.waiting
		p.waiting = nil
		p.mu.Unlock()
		for part := range slices.Chunk(runs, postsPerTurn) {
			// Any other failure is logged, and they are posted at the next start.
			if err := b.readFailed(p.post(b.running, part...)); err != nil && b.node != nil && b.Err() == nil {
				time.AfterFunc(b.node.WriteTimeout, func() { p.add(part...) })
			}
		}
	}
}

const postsPerTurn = 256

func (p *poster) post(ctx context.Context, runs ...ulid.ULID) (err error) {
	p.turn.Lock()
	defer p.turn.Unlock()
	b, posted := p.broker, false
	// Having someone to answer, a post does not wait out an outage, by whose end its text may be erased.
	var lost firstError
	for _, id := range runs {
		c, failure := p.command(id)
		if err = cmp.Or(err, failure); c != nil {
			b.calls.server.submit(c, lost.note)
			posted = true
		}
	}
	if posted {
		_, failure := b.calls.server.submitAndWait(ctx, b.calls.server.barrier())
		err = cmp.Or(err, failure, lost.get())
	}
	return err
}

func (p *poster) command(id ulid.ULID) (*command, error) {
	b := p.broker
	run, _, err := b.index.Run(id)
	if err != nil || run.Chat == "" || run.Posted || !run.State.Final() {
		return nil, err
	}
	info, err := b.describeInFull(&run)
	if err != nil {
		return nil, err
	}
	edit := b.chatCommand(store.KindEdit, run.Handler, run.Chat)
	edit.record.Args = store.MessageArgs{Size: uint64(len(*info.Text)), TargetID: run.ChatMessage()}.Append(nil)
	edit.setBody(chatContent(&run, run.State, *info.Text, info.Truncated).Encode())
	c := b.calls.server.detailed(store.KindPosted, store.RunChannel(id), nil)
	c.members = []*command{c, edit}
	return c, nil
}

func (b *Broker) chatCommand(kind wal.Kind, agent, chat string) *command {
	c := b.calls.server.detailed(kind, chat, nil)
	c.record.Principal = agentPrincipal + agent
	return c
}

func chatContent(run *store.Run, state store.RunState, text string, truncated bool) replay.Content {
	metadata, _ := json.Marshal(struct { // strings only
		Run       ulid.ULID      `json:"run"`
		Agent     string         `json:"agent"`
		Requester string         `json:"requester"`
		State     store.RunState `json:"state"`
		Truncated bool           `json:"truncated,omitempty"`
	}{run.ID, run.Handler, run.Requester, state, truncated})
	return replay.Content{Metadata: metadata, Payload: mtw.Payload{Kind: mtw.KindText, Data: []byte(text)}}
}

// decidePosted closes the run even if its message has been deleted or has expired.
func (d *decider) decidePosted(c *command) {
	id, _ := store.RunOf(c.record.Channel)
	if run, found := d.tx.Run(id); found && !run.Posted {
		d.decideChange(c.members[1])
		d.append(c)
	}
}
