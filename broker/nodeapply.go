package broker

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	// maxWaitingEntries bounds those that have been read and not yet decided.
	maxWaitingEntries = 16
	// A commit takes in more entries until its frame is this large.
	maxJoinedFrame = 4 << 20
	// maxJoinedEntries bounds a commit of entries that leave few records.
	maxJoinedEntries = 1024
)

// arrival is an entry on its way to be committed. out is set if this node is waiting for it.
type arrival struct {
	*entry
	out *outgoing
	// head is the log's after it, and repeat says that a copy of it came earlier.
	head   wal.Head
	repeat bool
	// unreadable is an entry of this node's own that it cannot apply, and must still answer.
	unreadable bool
}

// follow reads and decodes the stream, beside the commit loop. The messages up to the
// log's own mark are read only for the parts of later entries, and to see that the mark's
// message is still the one that was applied.
func (n *node) follow(from uint64, mark batchMark) error {
	defer close(n.entries)
	var parts assembler
	return n.Stream.Follow(n.following, from, func(seq uint64, message []byte) error {
		p, data, err := parsePart(message)
		if seq == mark.Seq && (err != nil || p.node != mark.node || p.number != mark.number) {
			return fmt.Errorf("%w: message %d of the stream is not the one that this node applied", ErrDisagrees, seq)
		}
		var e *entry
		if err == nil {
			e, err = parts.add(seq, p, data)
		}
		if err == nil && seq == 1 && mark.Seq == 0 {
			if err := n.checkFounding(e); err != nil {
				return err
			}
		}
		if err == nil && e != nil && seq > mark.Seq {
			err = n.receive(e)
		}
		if err != nil {
			return fmt.Errorf("cannot apply message %d of the stream: %w", seq, err)
		}
		n.followed.Store(max(seq, mark.Seq))
		return nil
	})
}

// checkFounding compares the log with that of the first node to join, which the cluster begins from.
func (n *node) checkFounding(first *entry) error {
	if first == nil || !first.joining {
		return fmt.Errorf("%w: the stream does not begin as a cluster's does", ErrDisagrees)
	}
	if head := n.log.Head(); first.position != head.Position() || first.chain != head.Chain {
		return n.notInStream(batchMark{}, fmt.Sprintf("the cluster began from a log of %d records", first.position))
	}
	n.mark.Store(&batchMark{BatchArgs: store.BatchArgs{Cluster: first.node}})
	return nil
}

// receive passes on an entry with its commands: for this node's own, the ones that are waiting for an answer.
func (n *node) receive(e *entry) (err error) {
	out := n.sending.claim(e)
	var own []*command
	if out != nil {
		own = out.versions[e.version]
	}
	if e.commands = own; out == nil || slices.Contains(own, nil) {
		e.commands, err = e.readCommands()
		for i := 0; i < len(own) && err == nil; i++ {
			e.commands[i] = cmp.Or(own[i], e.commands[i])
		}
	}
	if err == nil || out != nil {
		n.entries <- arrival{entry: e, out: out, unreadable: err != nil}
	}
	return err
}

func (n *node) applyLoop() {
	d := &decider{log: n.log}
	var group []arrival
	for first := range n.entries {
		group = append(group[:0], first)
		if !n.broken {
			if err := n.commitGroup(d, &group); err != nil {
				n.broken = true
				n.fail(err)
			}
		}
		for _, next := range group {
			n.conclude(next)
		}
		clear(group)
		n.peers.changed.fire()
	}
}

// commitGroup adds to a group the entries that are waiting, and commits them with one fsync.
// How entries are grouped differs between nodes, and has no say in what is decided.
func (n *node) commitGroup(d *decider, group *[]arrival) error {
	started := time.Now()
	tx, err := n.index.Begin()
	if err != nil {
		return err
	}
	d.begin(tx)
	mark := n.mark.Load()
	for i := 0; i < len(*group); i++ {
		next := &(*group)[i]
		if next.unreadable {
			return errMalformed
		}
		if marked := d.decideEntry(next, mark.Cluster); marked != nil {
			mark = marked
		}
		if len(n.entries) > 0 && d.frame.Size() < maxJoinedFrame && len(*group) < maxJoinedEntries {
			*group = append(*group, <-n.entries)
		}
	}
	if err := n.eraser.noteOrders(d.records); err != nil {
		return err
	}
	if err := n.store(d); err != nil {
		return err
	}
	if mark.Seq > 0 {
		n.mark.Store(mark)
	}
	for _, next := range *group {
		if !next.repeat {
			n.peers.hear(next)
			n.trimmer.note(next.entry)
		}
	}
	n.applied.Store((*group)[len(*group)-1].seq)
	awaited := slices.ContainsFunc(d.records, func(r *wal.Record) bool { return r.Kind == store.KindKick || r.Kind == store.KindRevoke })
	n.announce(d, started)
	n.maintainer.othersTrims.note(n.log, d.othersTrims)
	if n.actedOn.Store(new(d.frame.Head())); awaited {
		n.queue.poke() // the admin's node is waiting to hear of it
	}
	return nil
}

// decideEntry returns the batch record that ends the entry, if it has one.
func (d *decider) decideEntry(next *arrival, cluster string) *batchMark {
	defer func() { next.head = d.frame.Head() }()
	if !next.marks {
		return nil
	}
	d.batch = batch{commands: next.commands, now: next.now, entropy: next.entropy}
	if last, found := d.get(store.Producers, serverPrincipal, next.node); found && next.number <= last.Number {
		next.repeat = true
		return nil
	}
	d.decide(d.batch)
	mark := &batchMark{store.BatchArgs{Cluster: cluster, Seq: next.seq, Resume: next.resume}, next.node, next.number}
	d.append(&command{record: wal.Record{
		Kind: store.KindBatch, Door: DoorServer, Principal: serverPrincipal, Source: next.node, SourceSeq: next.number, Args: mark.Append(nil),
	}})
	return mark
}

// conclude does what follows an entry's commit, or its failure.
func (n *node) conclude(next arrival) {
	if !n.broken && !next.repeat {
		for _, c := range next.commands {
			if c.record.Kind == store.KindTask && c.err == nil && !c.receipt.Duplicate {
				n.placeCall(c, next.node)
			}
		}
	}
	out := next.out
	if out == nil {
		recycleRead(next.commands)
		return
	}
	defer close(out.concluded)
	defer out.applied()
	own := slices.DeleteFunc(out.versions[next.version], func(c *command) bool { return c == nil })
	if n.broken {
		for _, c := range slices.Concat(own, out.barriers) {
			c.fail(n.stopped())
		}
		return
	}
	n.answer(own)
	for _, c := range out.barriers {
		c.receipt.Seq = next.seq
		c.finish()
	}
	if out.joining {
		n.steady.Store(new(time.Now()))
	}
}
