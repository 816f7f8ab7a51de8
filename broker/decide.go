package broker

import (
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// kindBarrier is a command that leaves no record.
const kindBarrier wal.Kind = 0

// decider turns commands into records. It reads the batch, the index and the log,
// and never a clock, a setting or a random source. Nodes cut old records down at different
// times, so how much of one is left may change an answer, but never what is appended.
type decider struct {
	log *wal.Log

	tx      *store.Tx
	batch   batch
	frame   wal.Batch
	records []*wal.Record
	key     []byte
	err     error

	machines machineCache
	// othersTrims are those in records that this node's maintainer did not ask for.
	othersTrims []trimmed
}

func (d *decider) begin(tx *store.Tx) {
	d.tx, d.records, d.othersTrims, d.err = tx, d.records[:0], d.othersTrims[:0], nil
	d.frame.Reset(d.log.Head())
}

// decide adds to frame and records, and sets each command's outcome. If a lookup
// fails, err or the transaction says so, and none of the outcomes can be trusted.
func (d *decider) decide(next batch) {
	d.batch, d.machines.commit = next, machineCommit{}
	for _, c := range next.commands {
		switch c.record.Kind {
		case store.KindPublish:
			d.decidePublish(c)
		case store.KindEdit, store.KindDelete:
			d.decideChange(c)
		case store.KindMarker:
			d.decideMarker(c)
		case store.KindErase:
			d.decideErase(c)
		case store.KindCarry:
			d.decideCarry(c)
		case store.KindTask:
			d.decideTask(c)
		case store.KindAssign, store.KindChunk, store.KindHeader, store.KindToolCall, store.KindToolResult, store.KindEnd:
			d.decideRun(c)
		case store.KindPosted:
			d.decidePosted(c)
		case store.KindMachine, store.KindCreate, store.KindTransition, store.KindRetire, store.KindSnapshot:
			d.decideMachine(c)
		case store.KindErased:
			d.decideErased(c)
		case kindBarrier:
		case store.KindCursor:
			d.decideCursor(c)
		case store.KindTrim:
			d.decideTrim(c)
		default:
			d.append(c)
		}
	}
}

// now is the time that the next record will have, in Unix milliseconds.
func (d *decider) now() uint64 {
	return max(uint64(max(d.batch.now.UnixMilli(), 0)), d.frame.Head().ID.Time())
}

func (d *decider) append(c *command) {
	r := &c.record
	r.ID = wal.NextID(d.frame.Head().ID, d.batch.now, d.batch.entropy)
	d.frame.Add(r)
	d.tx.Apply(r)
	d.records = append(d.records, r)
	c.receipt = Receipt{ID: r.ID, Seq: r.Seq}
}

// nextPosition is the position that the next record will have.
func (d *decider) nextPosition() uint64 { return d.frame.Head().Position() + 1 }

// recordAt returns an earlier record, which may be in this batch.
func (d *decider) recordAt(position uint64) *wal.Record {
	if first := d.nextPosition() - uint64(len(d.records)); position >= first {
		return d.records[position-first]
	}
	r, err := d.log.Get(position)
	if err != nil {
		d.err = err
	}
	return &r
}

func (d *decider) get(table store.Table, parts ...string) (store.Entry, bool) {
	d.key = store.AppendKey(d.key[:0], parts...)
	return d.tx.Get(table, d.key, d.now())
}
