package broker

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// paddingBytes pushes erased content out of the files that NATS has open. A trim removes only
// whole blocks, of up to 8 MiB, and that much new data also makes it compact its Raft log.
const paddingBytes = 9 << 20

// eraser carries an erasure through a cluster. Each node rewrites its own segments and shares
// that it has. Once all have, the stream is trimmed, and only then is the erasure logged as done.
//
// A node that was away may read of an erasure and of its end at once, so the log cannot say
// what it still owes. An empty file for each order does, made before the order is stored.
type eraser struct {
	node  *node
	alarm alarm
	// concluding is held while the stream is cleared.
	concluding sync.Mutex

	mu sync.Mutex
	// here are the erasures that this node has carried out, and elsewhere those that others have.
	here      map[ulid.ULID]erasedHere
	elsewhere map[erasedOn]bool
}

type erasedHere struct {
	records uint64
	at      time.Time
}

type erasedOn struct{ node, erasure string }

func (e *eraser) init(n *node) {
	e.node, e.here, e.elsewhere = n, map[ulid.ULID]erasedHere{}, map[erasedOn]bool{}
	e.alarm.init(nil)
}

func (b *Broker) owedDir() string { return filepath.Join(b.dir, "erasing") }

// noteOrders is given the records of a commit before they are written.
func (e *eraser) noteOrders(records []*wal.Record) error {
	for _, r := range records {
		if r.Kind != store.KindErase {
			continue
		}
		if err := e.owe(r.ID); err != nil {
			return err
		}
	}
	return nil
}

// noteUnfinished runs before the node reads the stream, which may say that these are done. A log
// from a backup or another node comes without its files.
func (e *eraser) noteUnfinished() error {
	ids, err := e.node.unfinishedErasures()
	for i := 0; i < len(ids) && err == nil; i++ {
		err = e.owe(ids[i])
	}
	return err
}

func (e *eraser) owe(id ulid.ULID) error {
	disk, dir := e.node.opts.FS, e.node.owedDir()
	if err := disk.MkdirAll(dir); err != nil {
		return err
	}
	f, err := disk.OpenFile(filepath.Join(dir, id.String()), os.O_RDWR|os.O_CREATE)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close(), disk.SyncDir(dir))
}

// owedErasures lists the orders in the log that this node has yet to carry out.
func (b *Broker) owedErasures() (owed []ulid.ULID, err error) {
	names, err := b.opts.FS.List(b.owedDir())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, name := range names {
		if id, err := ulid.ParseStrict(name); err == nil && b.reader.Holds(id) == nil {
			owed = append(owed, id)
		}
	}
	return owed, err
}

// settleErasure need not be durable: erasing again changes nothing.
func (b *Broker) settleErasure(id ulid.ULID) error {
	if err := b.opts.FS.Remove(filepath.Join(b.owedDir(), id.String())); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (e *eraser) carriedOut(id ulid.ULID, records uint64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.here[id] = erasedHere{records, time.Now()}
	e.node.share(sharedErasure+id.String(), "done")
}

func (e *eraser) hasCarriedOut(id ulid.ULID) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	_, has := e.here[id]
	return has
}

// hasWaited reports whether an erasure is still unfinished a time after this node carried it out.
func (e *eraser) hasWaited(d time.Duration) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, here := range e.here {
		if time.Since(here.at) > d {
			return true
		}
	}
	return false
}

func (e *eraser) onPeerErased(node, erasure string, has bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.elsewhere[erasedOn{node, erasure}] = true; !has {
		delete(e.elsewhere, erasedOn{node, erasure})
	}
}

// everywhere returns the unfinished erasures that every node has carried out, this one at
// least a time ago. It forgets those that have finished.
func (e *eraser) everywhere(ago time.Duration) (ids []ulid.ULID) {
	n := e.node
	e.mu.Lock()
	defer e.mu.Unlock()
	for id, here := range e.here {
		if pending, err := n.erasurePending(id); err == nil && !pending {
			delete(e.here, id)
			n.share(sharedErasure+id.String(), "")
		} else if n.knowsPeers() && time.Since(here.at) >= ago &&
			n.peers.all(func(other *peer) bool { return other.joining || e.elsewhere[erasedOn{other.id, id.String()}] }) {
			ids = append(ids, id)
		}
	}
	return ids
}

func (e *eraser) loop() {
	n := e.node
	for {
		select {
		case <-n.running.Done():
			return
		case <-time.After(n.heartbeat()):
		case <-e.alarm.signals:
		}
		if e.alarm.reset(); n.Ready() != nil {
			continue
		}
		owed, err := n.owedErasures()
		if len(owed) > 0 {
			err = n.maintain(n.running, func(ctx context.Context, m *maintainer) error { return m.finishErasures(ctx) })
		}
		// The node that was asked concludes it, unless that one has gone.
		if err == nil && len(e.everywhere(n.NodeTimeout)) > 0 {
			err = e.conclude(n.running)
		}
		if err != nil && n.Ready() == nil {
			n.logger.Warn("could not finish an erasure; will try again", "error", err)
			pause(n.running, n.NodeTimeout)
		}
	}
}

// await returns once an erasure that this node has carried out is done everywhere.
func (e *eraser) await(ctx context.Context, id ulid.ULID) error {
	for {
		var pending bool
		var readErr error
		err := e.node.until(ctx, func() bool {
			pending, readErr = e.node.erasurePending(id)
			return !pending || slices.Contains(e.everywhere(0), id)
		})
		if err == nil && pending {
			err = e.conclude(ctx)
		}
		if err != nil {
			return Unavailable.Errorf("the erasure is ordered and will be finished, but is not yet complete on every node and in the stream")
		}
		if !pending {
			return e.node.readFailed(readErr)
		}
	}
}

// conclude clears the stream of all that came before, and logs the erasures as done.
func (e *eraser) conclude(ctx context.Context) error {
	e.concluding.Lock()
	defer e.concluding.Unlock()
	n, ids := e.node, e.everywhere(0)
	if len(ids) == 0 {
		return nil
	}
	err := n.pad(ctx)
	var seq uint64
	if err == nil {
		seq, err = n.trimmer.cut(ctx)
	}
	if err == nil {
		err = n.until(ctx, func() bool { return n.trimmer.nobodyNeedsBefore(seq) })
	}
	if err == nil {
		err = n.trimmer.trim(ctx, seq)
	}
	for i := 0; i < len(ids) && err == nil; i++ {
		e.mu.Lock()
		records := e.here[ids[i]].records
		e.mu.Unlock()
		_, err = n.session.submitAndWait(ctx, n.session.erasedCommand(ids[i], records))
	}
	return err
}

func (n *node) pad(ctx context.Context) (err error) {
	message := make([]byte, n.Stream.MaxMessage())
	_, _ = rand.Read(message) // never fails; NATS would compress anything else
	copy(message, (&part{kind: messagePadding, node: n.id, count: 1}).append(nil))
	for sent := 0; sent < paddingBytes && err == nil; sent += len(message) {
		attempt, cancel := context.WithTimeout(ctx, n.WriteTimeout)
		_, err = n.Stream.Append(attempt, message)
		cancel()
	}
	return cmp.Or(ctx.Err(), err)
}
