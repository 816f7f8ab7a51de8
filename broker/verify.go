package broker

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// VerifyOptions configure [Verify].
type VerifyOptions struct {
	FS wal.FS
	// Head is the Head of an earlier report. The log must still lead up to it.
	Head string
	// Progress is told how many bytes have been checked.
	Progress func(done, total int64)
}

// Report describes a log that is whole.
type Report struct {
	// Records counts the whole log; Erased have lost their body, and Expired all but their hash.
	Records, Erased, Expired uint64
	Segments                 int
	// Head is the last position and the chain's value there. Kept somewhere
	// safe, it later shows that nothing up to it was changed or cut off.
	Head   string
	LastID string
	// TornBytes is the length of an unfinished write at the end, never acknowledged.
	TornBytes int64
}

func formatHead(position uint64, chain wal.Hash) string { return fmt.Sprintf("%d:%x", position, chain) }

func parseHead(head string) (position uint64, chain wal.Hash, err error) {
	number, digits, _ := strings.Cut(strings.TrimSpace(head), ":")
	position, err = strconv.ParseUint(number, 10, 64)
	decoded, hexErr := hex.DecodeString(digits)
	if err != nil || hexErr != nil || len(decoded) != len(chain) {
		return 0, chain, fmt.Errorf("%q is not a head, which is a position, a colon and 64 hexadecimal digits", head)
	}
	return position, wal.Hash(decoded), nil
}

// maxVerifyAttempts bounds the checks of a folder that keeps changing under them.
const maxVerifyAttempts = 20

// Verify reads the whole log of a data folder and checks its checksums and its hash
// chain. It changes nothing, and may run beside a server.
func Verify(ctx context.Context, dir string, opts VerifyOptions) (Report, error) {
	opts.FS = cmp.Or(opts.FS, wal.Disk)
	var earlier wal.DamageError
	for attempt := 1; ; attempt++ {
		before, _ := opts.FS.List(logDir(dir)) // verifyOnce reports a failure
		report, err := verifyOnce(ctx, dir, opts)
		if err == nil || ctx.Err() != nil || errors.As(err, new(finalError)) {
			return report, err
		}
		// Whatever a server does that can mislead a check adds or removes a file.
		if after, _ := opts.FS.List(logDir(dir)); slices.Equal(before, after) {
			return report, err
		}
		if damage, ok := errors.AsType[*wal.DamageError](err); ok && *damage == earlier {
			return report, err
		} else if ok {
			earlier = *damage
		}
		if attempt == maxVerifyAttempts {
			return report, fmt.Errorf("the folder changed during each of %d checks, the last of which found: %w", attempt, err)
		}
	}
}

// finalError is a finding that no change to the folder could have caused.
type finalError struct{ error }

func verifyOnce(ctx context.Context, dir string, opts VerifyOptions) (_ Report, err error) {
	var notedAt uint64
	var noted, reached wal.Hash
	if opts.Head != "" {
		if notedAt, noted, err = parseHead(opts.Head); err != nil {
			return Report{}, finalError{err}
		}
	}
	var cuts cutAudit
	summary, err := wal.Verify(ctx, logDir(dir), wal.VerifyOptions{FS: opts.FS, Progress: opts.Progress,
		Visit: func(r *wal.Record, chain wal.Hash) error {
			if r.Position == notedAt {
				reached = chain
			}
			cuts.add(r)
			return nil
		},
	})
	if errors.Is(err, fs.ErrNotExist) && summary.Segments == 0 {
		return Report{}, notDataFolder(dir, err)
	}
	if err != nil {
		return Report{}, err
	}
	first, last := summary.Start.Position(), summary.Head.Position()
	if notedAt == first {
		reached = summary.Start.Chain
	}
	switch {
	case opts.Head == "":
	case notedAt > last:
		err = fmt.Errorf("the log was shortened: it ends at position %d, and the noted head is at %d", last, notedAt)
	case notedAt < first:
		err = fmt.Errorf("the noted head at position %d cannot be checked: the log up to position %d has been removed", notedAt, first)
	case reached != noted:
		err = fmt.Errorf("the log was rewritten: its chain at position %d is %x, not the noted %x", notedAt, reached, noted)
	}
	if err != nil {
		return Report{}, finalError{err}
	}
	if cuts.check(first) != nil {
		// A segment rewritten during the check may be announced in one that began during it.
		// Starting again would not do: a long check could always meet another.
		err := wal.VerifyAfter(ctx, logDir(dir), summary.Head, wal.VerifyOptions{FS: opts.FS, Visit: func(r *wal.Record, _ wal.Hash) error {
			if r.Kind == store.KindCompact {
				cuts.announced = append(cuts.announced, store.ParseCompactArgs(r.Args))
			}
			return nil
		}})
		if err != nil {
			return Report{}, err
		}
		if err := cuts.check(first); err != nil {
			return Report{}, finalError{err}
		}
	}
	return cuts.report(summary), nil
}

func notDataFolder(dir string, cause error) error {
	return fmt.Errorf("%s is not a data folder: %w", dir, cause)
}

func (a *cutAudit) report(s wal.Summary) Report {
	last := s.Head.Position()
	cuts := a.count(1, last)
	return Report{
		Records: last, Erased: cuts.Reduced - cuts.Expired, Expired: cuts.Expired + s.Start.Position(),
		Segments: s.Segments, TornBytes: s.TornBytes, Head: formatHead(last, s.Head.Chain), LastID: s.Head.ID.String(),
	}
}
