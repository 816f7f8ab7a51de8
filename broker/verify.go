package broker

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"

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

// Verify reads the whole log of a data folder and checks its checksums and its hash
// chain. It changes nothing, and may run beside a server.
func Verify(ctx context.Context, dir string, opts VerifyOptions) (report Report, err error) {
	var notedAt uint64
	var noted, reached wal.Hash
	if opts.Head != "" {
		if notedAt, noted, err = parseHead(opts.Head); err != nil {
			return report, err
		}
	}
	var cuts cutAudit
	summary, err := wal.Verify(ctx, logDir(dir), wal.VerifyOptions{FS: opts.FS, Progress: opts.Progress,
		Visit: func(r *wal.Record, chain wal.Hash) error {
			if r.Position == notedAt {
				reached = chain
			}
			cuts.add(r)
			switch r.Form {
			case wal.Erased:
				report.Erased++
			case wal.Expired:
				report.Expired++
			}
			return nil
		},
	})
	if errors.Is(err, fs.ErrNotExist) && summary.Segments == 0 {
		return Report{}, fmt.Errorf("%s is not a data folder: %w", dir, err)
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
		return Report{}, fmt.Errorf("the log was shortened: it ends at position %d, and the noted head is at %d", last, notedAt)
	case notedAt < first:
		return Report{}, fmt.Errorf("the noted head at position %d cannot be checked: the log up to position %d has been removed", notedAt, first)
	case reached != noted:
		return Report{}, fmt.Errorf("the log was rewritten: its chain at position %d is %x, not the noted %x", notedAt, reached, noted)
	}
	if err := cuts.check(first); err != nil {
		return Report{}, err
	}
	report.Records, report.Expired = last, report.Expired+first
	report.Segments, report.TornBytes = summary.Segments, summary.TornBytes
	report.Head, report.LastID = formatHead(last, summary.Head.Chain), summary.Head.ID.String()
	return report, nil
}
