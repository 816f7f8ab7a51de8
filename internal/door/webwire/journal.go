package webwire

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/annal-project/annal/broker"
)

const (
	// Pushes wait while a keyed peer has this much unacknowledged, and at maxBacklog so do answers.
	// A frame weighs one, or a page of history as many as it has messages.
	pushWindow = 1024
	maxBacklog = 16 << 10
	// batchWeight is where one slot's frames end.
	batchWeight = 256
	// maxGaps bounds the holes in a peer's numbering.
	maxGaps = 256
)

// The slots of a ledger, whose values are JSON. All but the first are prefixes.
const (
	slotCounters     = "counters"
	slotFrames       = "frames:"       // first id: []plan
	slotSubscription = "subscription:" // channel or pattern: cursor
	slotCall         = "call:"         // the peer's request id: run
	slotServing      = "serving:"      // our request id: run
	slotService      = "service:"      // name: registration
)

type counters struct {
	// Epoch keeps a key that lapsed and began again from meeting its old idempotency keys.
	Epoch    string `json:"epoch"`
	Received idSet  `json:"received"`
	Sent     uint64 `json:"sent"`
	Acked    uint64 `json:"acked"`
}

// batch is the frames of one slot.
type batch struct {
	first uint64
	plans []plan
}

func (b batch) slot() string { return slotFrames + idName(b.first) }

// idName sorts as the ids do.
func idName(id uint64) string { return fmt.Sprintf("%016d", id) }

func parseIDName(name string) uint64 {
	id, _ := strconv.ParseUint(name, 10, 64) // idName wrote it
	return id
}

// journal is where a peer stands. For a peer without a key it only counts.
type journal struct {
	counters
	ledger *broker.Ledger
	// batches hold every frame after Acked, and fresh those of this round.
	batches []batch
	fresh   []plan
	backlog uint64
}

func openJournal(session *broker.Session, key string) (j *journal, err error) {
	j = &journal{counters: counters{Received: newIDSet()}}
	if key == "" {
		return j, nil
	}
	if j.ledger, err = session.OpenLedger(context.Background(), key); err != nil {
		return nil, err
	}
	j.Epoch = rand.Text()
	err = eachSlot(j, slotCounters, func(_ string, stored counters) error {
		j.counters = stored
		return nil
	})
	if err != nil {
		return nil, err
	}
	return j, eachSlot(j, slotFrames, func(name string, plans []plan) error {
		b := batch{first: parseIDName(name), plans: plans}
		j.batches = append(j.batches, b)
		for _, p := range b.after(j.Acked) {
			j.backlog += p.weight()
		}
		return nil
	})
}

// eachSlot passes visit the slots with a prefix, in order, and their names without it.
func eachSlot[T any](j *journal, prefix string, visit func(name string, value T) error) error {
	if j.ledger == nil {
		return nil
	}
	for _, slot := range j.ledger.Slots() {
		if name, found := strings.CutPrefix(slot, prefix); found {
			var value T
			if err := json.Unmarshal(j.ledger.Get(slot), &value); err != nil {
				return broker.Internal.Errorf("this key's ledger cannot be read: %v", err)
			}
			if err := visit(name, value); err != nil {
				return err
			}
		}
	}
	return nil
}

// after returns the frames whose ids are higher.
func (b batch) after(id uint64) []plan {
	return b.plans[min(max(id+1, b.first)-b.first, uint64(len(b.plans))):]
}

func (j *journal) set(slot string, value any) {
	if j.ledger != nil {
		data, _ := json.Marshal(value) // numbers, names and IDs
		j.ledger.Set(slot, data)
	}
}

func (j *journal) clear(slot string) {
	if j.ledger != nil {
		j.ledger.Set(slot, nil)
	}
}

// number gives a frame its id.
func (j *journal) number(p plan) uint64 {
	if j.Sent++; j.ledger != nil {
		j.fresh, j.backlog = append(j.fresh, p), j.backlog+p.weight()
	}
	return j.Sent
}

// acknowledge forgets the frames up to an id. It comes first in a round, when none is fresh.
func (j *journal) acknowledge(id uint64) error {
	if j.ledger == nil {
		return nil
	}
	if id > j.Sent {
		return broker.BadRequest.Errorf("a heartbeat acknowledged %d, and the last id sent is %d", id, j.Sent)
	}
	for j.Acked < id {
		b := j.batches[0]
		rest := b.after(j.Acked)
		j.Acked, j.backlog = j.Acked+1, j.backlog-rest[0].weight()
		if len(rest) == 1 {
			j.clear(b.slot())
			j.batches[0], j.batches = batch{}, j.batches[1:]
		}
	}
	return nil
}

// commit makes the round durable.
func (j *journal) commit() error {
	if j.ledger == nil {
		return nil
	}
	for len(j.fresh) > 0 {
		count := 0
		for weight := uint64(0); count < len(j.fresh) && weight < batchWeight; count++ {
			weight += j.fresh[count].weight()
		}
		b := batch{first: j.Sent - uint64(len(j.fresh)) + 1, plans: j.fresh[:count]}
		j.set(b.slot(), b.plans)
		j.batches, j.fresh = append(j.batches, b), j.fresh[count:]
	}
	j.fresh = nil
	j.set(slotCounters, j.counters)
	return j.ledger.Commit(context.Background())
}
