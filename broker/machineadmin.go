package broker

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// snapshotsPerStep keeps a compaction to a fraction of [maxMachineLoad].
const snapshotsPerStep = 64

// MachineIO counts machines' records written and read since the broker opened, and the fsyncs that covered any.
type MachineIO struct {
	BytesWritten uint64 `json:"bytes_written"`
	BytesRead    uint64 `json:"bytes_read"`
	Writes       uint64 `json:"writes"`
	Reads        uint64 `json:"reads"`
	Fsyncs       uint64 `json:"fsyncs"`
}

func (io *MachineIO) read(r *wal.Record) {
	io.Reads, io.BytesRead = io.Reads+1, io.BytesRead+uint64(r.Size())
}

type machineCounters struct {
	mu    sync.Mutex
	total MachineIO
}

// add returns the new totals.
func (c *machineCounters) add(io MachineIO) MachineIO {
	c.mu.Lock()
	defer c.mu.Unlock()
	t := c.total
	c.total = MachineIO{t.BytesWritten + io.BytesWritten, t.BytesRead + io.BytesRead, t.Writes + io.Writes, t.Reads + io.Reads, t.Fsyncs + io.Fsyncs}
	return c.total
}

// MachineStats counts machines' records. Segments and Bytes are those of the whole log.
type MachineStats struct {
	Entries  uint64    `json:"entry_count"`
	Segments int       `json:"segment_count"`
	Bytes    int64     `json:"total_size_bytes"`
	Latest   uint64    `json:"latest_offset"`
	IO       MachineIO `json:"io_stats"`
}

// MachineStats is for admins.
func (s *Session) MachineStats() (MachineStats, error) {
	return read(s, "", details{"action": "machine_stats"}, func(principal *Principal) (stats MachineStats, err error) {
		if err := principal.checkAdmin("read the log's figures"); err != nil {
			return stats, err
		}
		view, segments := s.broker.index.Machines(), s.broker.log.Segments()
		stats = MachineStats{Segments: len(segments), IO: s.broker.machineIO.add(MachineIO{})}
		for _, segment := range segments {
			stats.Bytes += segment.Size
		}
		stats.Entries, _ = view.Summary()
		stats.Latest, err = s.broker.latestMachineRecord(principal)
		return stats, cmp.Or(err, view.Err)
	})
}

// latestMachineRecord returns the position of the newest that a principal may read, or 0.
func (b *Broker) latestMachineRecord(principal *Principal) (latest uint64, err error) {
	err = b.reader.AllChannels(allMachines, func(name string, state store.Channel) error {
		if principal.mayRead(name) {
			latest = max(latest, state.LastPosition())
		}
		return nil
	})
	return latest, err
}

// Compacted reports a compaction.
type Compacted struct {
	SnapshotsCreated int   `json:"snapshots_created"`
	SegmentsDeleted  int   `json:"segments_deleted"`
	BytesReclaimed   int64 `json:"bytes_reclaimed"`
	// TotalSnapshots is how many live instances have one.
	TotalSnapshots int `json:"total_snapshots"`
	Segments       int `json:"wal_segments"`
}

// CompactMachines snapshots the live instances that have no snapshot, or with changed also
// those that have moved on since theirs, and then does a [Broker.Sweep]. That frees what
// retention has let go, which is never a machine's record. It is for admins.
func (s *Session) CompactMachines(ctx context.Context, changed bool) (Compacted, error) {
	return read(s, "", details{"action": "compact"}, func(principal *Principal) (report Compacted, err error) {
		err = principal.checkAdmin("compact the log")
		for after, more := "", true; more && err == nil; more = after != "" {
			var due []string
			after, err = s.broker.index.EachInstance(after, snapshotsPerStep, func(id string, i store.Instance) {
				if !i.Deleted && (i.Snapshot == 0 || changed && i.Snapshot != i.Last) {
					due = append(due, id)
				} else if !i.Deleted {
					report.TotalSnapshots++
				}
			})
			created, failure := s.snapshotAll(due)
			report.SnapshotsCreated, report.TotalSnapshots = report.SnapshotsCreated+created, report.TotalSnapshots+created
			err = cmp.Or(err, failure, s.Err())
			if ctx.Err() != nil {
				return report, errStopping
			}
		}
		if err != nil {
			return report, err
		}
		before := s.broker.log.Segments()
		if err = s.broker.Sweep(ctx); ctx.Err() != nil {
			return report, errStopping
		}
		report.compare(before, s.broker.log.Segments())
		return report, err
	})
}

func (s *Session) snapshotAll(ids []string) (created int, failure error) {
	outcomes := make(chan error, len(ids))
	for _, id := range ids {
		s.OperateAsync([]MachineOp{{Action: SnapshotInstance, Instance: id}}, func(_ []MachineResult, err error) { outcomes <- err })
	}
	for range ids {
		if err := <-outcomes; err == nil {
			created++
		} else if !InstanceNotFound.Is(err) { // it was deleted meanwhile
			failure = err
		}
	}
	return created, failure
}

// compare counts only what shrank, since the newest segment grows meanwhile.
func (c *Compacted) compare(before, after []wal.SegmentInfo) {
	c.Segments = len(after)
	for _, old := range before {
		i, kept := slices.BinarySearchFunc(after, old.First, func(s wal.SegmentInfo, first uint64) int { return cmp.Compare(s.First, first) })
		if kept {
			c.BytesReclaimed += max(old.Size-after[i].Size, 0)
		} else {
			c.SegmentsDeleted, c.BytesReclaimed = c.SegmentsDeleted+1, c.BytesReclaimed+old.Size
		}
	}
}
