package broker

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// RepairOptions configure [Repair].
type RepairOptions struct {
	// FS stands between the log and the disk. The folder must be a real one.
	FS wal.FS
	// DryRun reports what a repair would lose, and changes nothing.
	DryRun bool
	// Keep is a new folder for the original, outside the data folder. By default it is a sibling.
	Keep string
	// Progress is told how many bytes the current pass over the log has read.
	Progress func(done, total int64)
}

// Repaired reports a repair.
type Repaired struct {
	// Fault is the first thing that [Verify] found. If it is empty, nothing was done.
	Fault string `json:"fault"`
	// Original is the folder that holds the log and index as they were.
	Original string `json:"original,omitempty"`
	// OldHead is empty if it was lost, and Head after a dry run.
	OldHead string `json:"old_head"`
	Head    string `json:"head"`
	// Kept counts the positions salvaged, and LostRecords the others.
	Kept        uint64 `json:"kept"`
	LostRecords uint64 `json:"lost_records"`
	Lost        []Loss `json:"lost"`
	// Tampered have sound checksums, but are not as the server left them. They are kept.
	Tampered []Loss `json:"tampered"`
	// Missing lists the messages that were lost, by channel.
	Missing []MissingSeqs `json:"missing"`
	// Unattributed says that Missing may lack the very last messages of some channels,
	// because the index was unreadable or older than the loss.
	Unattributed bool `json:"unattributed"`
	// Foreign are files from another log, which are left out.
	Foreign []string `json:"foreign_files,omitempty"`
	// Detached says that the log was a cluster's, and is a single node's once repaired.
	Detached bool `json:"detached,omitempty"`
}

// Loss is a run of positions in a [Repaired].
type Loss struct {
	First uint64 `json:"first"`
	Last  uint64 `json:"last"`
	// Cause is "damaged", "missing" (no file is left) or "batch" (the rest of an atomic
	// batch was lost); for tampering it is "altered" or "blanked".
	Cause  string `json:"cause"`
	File   string `json:"file,omitempty"`
	Offset int64  `json:"offset,omitempty"`
	// The nearest records on each side, if there are any.
	After  *Neighbour `json:"after,omitempty"`
	Before *Neighbour `json:"before,omitempty"`
}

// Neighbour is a record beside a [Loss].
type Neighbour struct {
	ID   ulid.ULID `json:"id"`
	Time time.Time `json:"time"`
}

// MissingSeqs is a run of a channel's messages.
type MissingSeqs struct {
	Channel string `json:"channel"`
	First   uint64 `json:"first_seq"`
	Last    uint64 `json:"last_seq"`
}

// maxLoggedLosses bounds each list in the record of a repair.
const maxLoggedLosses = 1000

// Repair salvages the damaged log of a data folder that is not in use. IDs, positions
// and seqs stay as they were. If it is cut short, the folder is either unchanged or does
// not open until Repair has been run again.
func Repair(ctx context.Context, dir string, opts RepairOptions) (Repaired, error) {
	opts.FS = cmp.Or(opts.FS, wal.Disk)
	staging, err := wal.Stage(opts.FS, logDir(dir))
	switch {
	case errors.Is(err, wal.ErrLocked):
		return Repaired{}, fmt.Errorf("data folder %s is %w: stop the server first", dir, err)
	case errors.Is(err, fs.ErrNotExist):
		return Repaired{}, notDataFolder(dir, err)
	case err != nil:
		return Repaired{}, err
	}
	defer staging.Close()
	if committed, err := staging.Committed(); err != nil {
		return Repaired{}, err
	} else if committed && opts.DryRun {
		return Repaired{}, errors.New("a repair of this folder was interrupted; run it again, not as a dry run, to finish it")
	} else if committed {
		return install(dir, staging)
	}
	whole, fault := Verify(ctx, dir, VerifyOptions{FS: opts.FS, Progress: opts.Progress})
	if fault == nil {
		return Repaired{OldHead: whole.Head, Head: whole.Head, Kept: whole.Records, Lost: []Loss{}, Tampered: []Loss{}, Missing: []MissingSeqs{}}, nil
	}
	if !errors.As(fault, new(*wal.DamageError)) && !errors.As(fault, new(finalError)) && !errors.Is(fault, syscall.EIO) {
		return Repaired{}, fault // such as a file that may not be read
	}
	s := newSalvage(dir, opts)
	if s.report.Fault = fault.Error(); opts.DryRun {
		err := s.run(ctx, nil)
		return s.report, err
	}
	if s.report.Original, err = originalsFolder(dir, opts.Keep); err != nil {
		return Repaired{}, err
	}
	if err := s.stage(ctx, staging); err != nil {
		return Repaired{}, errors.Join(err, staging.Discard())
	}
	if err := staging.Commit(); err != nil {
		return Repaired{}, fmt.Errorf("%w; run the repair again", err)
	}
	return install(dir, staging)
}

// stage does all that can be given up.
func (s *salvage) stage(ctx context.Context, staging *wal.Staging) error {
	if err := staging.Discard(); err != nil {
		return err
	}
	if err := s.run(ctx, staging.FS()); err != nil {
		return err
	}
	report, err := Verify(ctx, s.dir, VerifyOptions{FS: staging.FS(), Progress: s.opts.Progress})
	if err != nil {
		return fmt.Errorf("check the repaired log: %w", err)
	}
	s.report.Head = report.Head
	note, _ := json.Marshal(s.report) // strings, numbers and IDs only
	if err := staging.SaveNote(note); err != nil {
		return err
	}
	if err := keepOriginal(s.dir, s.report.Original, note); err != nil {
		return fmt.Errorf("keep the original: %w", err)
	}
	return nil
}

// record ends the repaired log.
func (s *salvage) record(log *wal.Builder) error {
	end := newEpilogue(log, time.Now(), s.newest)
	// A deletion of nothing takes the seq after a channel's lost end, so that none is given twice.
	for _, m := range s.report.Missing {
		if m.Last > s.channels[m.Channel].seq && !isReserved(m.Channel) {
			end.add(wal.Record{Kind: store.KindDelete, Channel: m.Channel, Seq: m.Last + 1, Args: store.MessageArgs{}.Append(nil)}, nil)
		}
	}
	end.trim(s.trims)
	end.announce(&s.cuts)
	logged, head := s.report, log.Head()
	logged.Head = formatHead(head.Position(), head.Chain)
	logged.Lost, logged.Tampered, logged.Missing = firstFew(logged.Lost), firstFew(logged.Tampered), firstFew(logged.Missing)
	end.add(wal.Record{Kind: store.KindRecover}, struct {
		Action string `json:"action"`
		Repaired
	}{"repair", logged})
	return end.finish()
}

func firstFew[T any](list []T) []T { return list[:min(len(list), maxLoggedLosses)] }

func indexPath(dir string) string { return filepath.Join(dir, "index.db") }

func install(dir string, staging *wal.Staging) (report Repaired, err error) {
	note, err := staging.Note()
	if err == nil {
		err = json.Unmarshal(note, &report)
	}
	if err == nil { // the index points at records that are gone
		if err = os.Remove(indexPath(dir)); err == nil || errors.Is(err, fs.ErrNotExist) {
			err = wal.Disk.SyncDir(dir)
		}
	}
	if err == nil {
		err = staging.Install()
	}
	if err != nil {
		return Repaired{}, fmt.Errorf("%w; run the repair again", err)
	}
	_ = staging.Discard() // only the note is left, which the server removes otherwise
	return report, nil
}
