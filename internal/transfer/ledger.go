package transfer

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/protocol/mtw"
)

// LedgerPrefix begins the name of the channel that holds another's import marks.
const LedgerPrefix = "annal.imports."

func isLedger(channel string) bool { return strings.HasPrefix(channel, LedgerPrefix) }

func ledgerName(channel string) string {
	if name := LedgerPrefix + channel; len(name) <= mtw.MaxNameLen {
		return name
	}
	return fmt.Sprintf("%s%x", LedgerPrefix, digest(channel))
}

// ledger is what has been imported into one channel. The marks live in a channel of their own, since deletion, erasure
// and retention all take a message's metadata with it. They are stored in the same atomic batch as their messages.
type ledger struct {
	name  string
	marks map[mark]struct{}
	// The ledger's last record. A batch expects its seq, so that two imports at once cannot both store a line.
	seq    uint64
	lastID string
	// native is the ids of the channel's own messages, once an exported line has needed them.
	native map[ulid.ULID]struct{}
}

// catchUp reads the marks that l lacks.
func (l *ledger) catchUp(ctx context.Context, s Server, force bool) error {
	options := client.HistoryOptions{After: l.lastID, FromStart: l.lastID == "", Changes: true}
	lost := false
	err := s.eachPage(ctx, l.name, options, func(page client.Page) error {
		if page.Gap != nil {
			lost, l.seq = true, max(l.seq, page.Gap.FirstSeq-1)
		}
		for _, m := range page.Messages {
			l.seq, l.lastID = m.Seq, m.ID
			if m.Event != "" || m.Payload.Kind != mtw.KindBinary || len(m.Payload.Data)%len(mark{}) != 0 {
				lost = true
				continue
			}
			for part := range slices.Chunk(m.Payload.Data, len(mark{})) {
				l.marks[mark(part)] = struct{}{}
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("read the marks of earlier imports: %w", err)
	}
	if lost && !force {
		return fmt.Errorf("marks of earlier imports in %s have expired or were removed, so lines could be stored twice and "+
			"deleted messages come back; --force goes on regardless", l.name)
	}
	return nil
}

// has reports whether the entry was imported before, or was exported from this very channel.
func (l *ledger) has(ctx context.Context, s Server, e *entry) (bool, error) {
	if _, marked := l.marks[e.mark]; marked || e.exportedID == "" {
		return marked, nil
	}
	if l.native == nil {
		native := map[ulid.ULID]struct{}{}
		err := s.eachPage(ctx, e.channel, client.HistoryOptions{FromStart: true}, func(page client.Page) error {
			for _, m := range page.Messages {
				id, err := ulid.Parse(m.ID)
				if err != nil {
					return err
				}
				native[id] = struct{}{}
			}
			return nil
		})
		if err != nil {
			return false, err
		}
		l.native = native
	}
	id, err := ulid.Parse(e.exportedID)
	_, held := l.native[id]
	return held, err
}
