package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/annal-project/annal/client"
)

// limitPause is the wait after the server has asked for fewer requests.
const limitPause = 200 * time.Millisecond

// Import says how to import a file of JSON lines.
type Import struct {
	// Channel, if set, takes every message.
	Channel string
	// Source keeps these lines apart from identical ones imported under another name.
	Source string
	// Force goes on although marks of earlier imports are lost.
	Force bool
	// Progress is told of each batch that is done.
	Progress func(Counts)
}

// Counts accounts for every line up to and including LastLine.
type Counts struct {
	Imported int `json:"imported"`
	Known    int `json:"already_there"`
	Deleted  int `json:"deleted"`
	Changes  int `json:"changes"`
	LastLine int `json:"last_line"`
	// DoubtfulLine is set if the server did not answer: the lines after LastLine, up to this one, may have been stored.
	DoubtfulLine int `json:"doubtful_line,omitempty"`
}

// Import stores the lines of r in order, and stops at the first that is wrong. The next batch is read while one is stored.
// When ctx ends, the batch on its way is still waited for.
func (s Server) Import(ctx context.Context, r io.Reader, options Import) (Counts, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	im := &importer{Server: s, options: options, ledgers: map[string]*ledger{}}
	batches := newBatcher()
	go batches.fill(ctx, r, options) // a read cannot be cancelled, so nothing waits for this
	for {
		batch, err := batches.next(ctx)
		if err == nil {
			err = im.store(ctx, batch)
		}
		if err == io.EOF { //nolint:errorlint // a wrapped one is a lost connection
			return im.counts, nil
		}
		if err != nil {
			return im.counts, err
		}
	}
}

type importer struct {
	Server
	options Import
	ledgers map[string]*ledger
	counts  Counts
}

// store halves a batch that is refused, until it has stored all before the line at fault.
func (im *importer) store(ctx context.Context, entries []entry) error {
	for limitedSince := time.Now(); ctx.Err() == nil; {
		err := im.attempt(ctx, entries)
		refusal, _ := errors.AsType[*client.Error](err)
		switch {
		case err == nil:
			return nil
		case refusal == nil || im.counts.DoubtfulLine > 0 || refusal.Code == http.StatusUnauthorized:
			return err
		case refusal.Reason == "seq_conflict":
			if err := im.catchUp(ctx, entries, err); err != nil {
				return err
			}
		case len(entries) > 1:
			if err := im.store(ctx, entries[:len(entries)/2]); err != nil {
				return err
			}
			entries = entries[len(entries)/2:]
		case refusal.Code == http.StatusTooManyRequests && time.Since(limitedSince) < im.Timeout:
			time.Sleep(limitPause)
		case refusal.Code == http.StatusForbidden:
			channel := entries[0].channel
			return fmt.Errorf("%w\nan import needs the publish and subscribe rights on %s and %s",
				atLine(entries[0].line, err), channel, ledgerName(channel))
		default:
			return atLine(entries[0].line, err)
		}
	}
	return context.Cause(ctx)
}

// catchUp learns what another import has stored meanwhile. If that is nothing, the conflict stands.
func (im *importer) catchUp(ctx context.Context, entries []entry, conflict error) error {
	done := map[*ledger]bool{nil: true}
	for _, e := range entries {
		if l := im.ledgers[e.channel]; !done[l] {
			before := l.seq
			if err := l.catchUp(ctx, im.Server, im.options.Force); err != nil {
				return err
			}
			if done[l] = true; l.seq > before {
				conflict = nil
			}
		}
	}
	return conflict
}

func (im *importer) ledgerOf(ctx context.Context, channel string) (*ledger, error) {
	if l := im.ledgers[channel]; l != nil {
		return l, nil
	}
	l := &ledger{name: ledgerName(channel), marks: map[mark]struct{}{}}
	if err := l.catchUp(ctx, im.Server, im.options.Force); err != nil {
		return nil, err
	}
	im.ledgers[channel] = l
	return l, nil
}

// attempt stores the entries that are new, with their marks, or nothing.
func (im *importer) attempt(ctx context.Context, entries []entry) error {
	counts := im.counts
	var messages []client.BatchMessage
	fresh, marks := map[mark]*ledger{}, map[*ledger][]byte{}
	for i := range entries {
		e := &entries[i]
		if counts.LastLine = e.line; e.kind == change {
			counts.Changes++
			continue
		}
		l, err := im.ledgerOf(ctx, e.channel)
		if err != nil {
			return err
		}
		known, err := l.has(ctx, im.Server, e)
		if err != nil {
			return err
		}
		// A tombstone is marked too, so that an older export cannot bring its message in.
		if known = known || fresh[e.mark] != nil; !known {
			fresh[e.mark], marks[l] = l, append(marks[l], e.mark[:]...)
		}
		switch {
		case e.kind == tombstone:
			counts.Deleted++
		case known:
			counts.Known++
		default:
			counts.Imported++
			messages = append(messages, client.BatchMessage{Channel: e.channel, Payload: e.payload, Metadata: e.metadata})
		}
	}
	first := len(messages)
	var touched []*ledger
	for l, data := range marks {
		touched = append(touched, l)
		messages = append(messages, client.BatchMessage{Channel: l.name, Payload: client.Binary(data), ExpectedSeq: new(l.seq)})
	}
	if len(messages) > 0 {
		request, cancel := context.WithTimeout(context.WithoutCancel(ctx), im.Timeout)
		defer cancel()
		receipts, err := im.Client.PublishBatch(request, messages)
		if err != nil {
			if !IsRefusal(err) {
				im.counts.DoubtfulLine = counts.LastLine
			}
			return err
		}
		for i, l := range touched {
			l.seq, l.lastID = receipts[first+i].Seq, receipts[first+i].ID
		}
	}
	for m, l := range fresh {
		l.marks[m] = struct{}{}
	}
	if im.counts = counts; im.options.Progress != nil {
		im.options.Progress(counts)
	}
	return nil
}

// IsRefusal tells the server's "no" to one request from a failure of the whole
// connection, which leaves the request's fate unknown.
func IsRefusal(err error) bool {
	refusal, ok := errors.AsType[*client.Error](err)
	return ok && refusal.Code < http.StatusInternalServerError && refusal.Reason != "refused" &&
		!errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, context.Canceled)
}

func atLine(line int, err error) error { return fmt.Errorf("line %d: %w", line, err) }
