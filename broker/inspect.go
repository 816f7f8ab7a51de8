package broker

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/wal"
)

// Record returns one record of the log. It is for admins.
func (s *Session) Record(id ulid.ULID) (LogRecord, error) {
	return read(s, "", details{"action": "record", "id": id}, func(principal *Principal) (LogRecord, error) {
		if err := principal.checkAdmin("read the log"); err != nil {
			return LogRecord{}, err
		}
		return s.broker.logRecordOf(id)
	})
}

func (b *Broker) logRecordOf(id ulid.ULID) (LogRecord, error) {
	record, err := b.logRecordAt(wal.Position(id))
	if err == nil && (record.ID != id || id.IsZero()) {
		return LogRecord{}, NotFound.Errorf("the log has no record %s; it may have expired", id)
	}
	return record, err
}

// logRecordAt returns a zero record for a position that is not held.
func (b *Broker) logRecordAt(position uint64) (LogRecord, error) {
	m, err := b.reader.At(position)
	if m == nil {
		return LogRecord{}, err
	}
	return logRecord(m), nil
}

// Versions returns a message as it was first stored, then each edit and its deletion. A page
// begins after the given record, if any. It is for admins, since it shows what was withdrawn.
func (s *Session) Versions(channel string, message ulid.ULID, after *ulid.ULID, limit int) (LogPage, error) {
	return read(s, channel, details{"action": "versions", "id": message}, func(principal *Principal) (LogPage, error) {
		b, page := s.broker, LogPage{Records: []LogRecord{}}
		limit, err := pageSize(limit)
		if err = cmp.Or(principal.checkAdmin("read a message's earlier versions"), checkChannel(channel), err); err != nil {
			return page, err
		}
		first, err := b.logRecordAt(wal.Position(message))
		if err != nil || first.ID != message || first.Channel != channel || first.Seq == 0 {
			return page, cmp.Or(err, noSuchMessage(channel, message))
		}
		positions, err := b.reader.Versions(channel, message)
		if after != nil {
			positions = slices.DeleteFunc(positions, func(p uint64) bool { return p <= wal.Position(*after) })
		}
		for room := maxEntryPageBytes; err == nil && len(positions) > 0 && room > 0 && len(page.Records) < limit; positions = positions[1:] {
			var record LogRecord
			if record, err = b.logRecordAt(positions[0]); !record.ID.IsZero() {
				page.Records, page.Next, room = append(page.Records, record), record.ID, room-len(record.Payload.Data)-len(record.Metadata)
			}
		}
		page.HasMore = len(positions) > 0
		return page, err
	})
}

// Verdict is the outcome of [Session.Verify].
type Verdict struct {
	Report
	// Fault is empty if the log is whole. Otherwise it says what is wrong, and there is no report.
	Fault string
}

// Verify runs [Verify] on the broker's own folder. The log on disk must lead up to head or, if
// that is empty, to the head that the broker has in memory. It is for admins. Publishing goes on
// meanwhile; erasure, retention, backups and other checks wait.
func (s *Session) Verify(ctx context.Context, head string) (verdict Verdict, err error) {
	_, err = read(s, "", details{"action": "verify"}, func(principal *Principal) (_ struct{}, err error) {
		if err = principal.checkAdmin("verify the log"); err == nil && head != "" {
			if _, _, bad := parseHead(head); bad != nil {
				err = BadRequest.Errorf("head must be a position, a colon and 64 hexadecimal digits")
			}
		}
		return struct{}{}, err
	})
	if err != nil {
		return verdict, err
	}
	err = s.broker.maintain(ctx, func(ctx context.Context, m *maintainer) error {
		live, _ := m.log.Snapshot()
		report, err := Verify(ctx, m.dir, VerifyOptions{FS: m.opts.FS, Head: cmp.Or(head, formatHead(live.Position(), live.Chain))})
		if verdict.Report = report; err == nil || ctx.Err() != nil {
			return ctx.Err()
		}
		if errors.As(err, new(*os.PathError)) { // it could not look, which is no finding
			return err
		}
		m.logger.Error("the log did not verify", "error", err)
		verdict.Fault = strings.ReplaceAll(err.Error(), logDir(m.dir)+string(filepath.Separator), "")
		return nil
	})
	return verdict, err
}

// Health is what an admin watches.
type Health struct {
	Stats
	Usage
	// DiskFree and DiskSize are the bytes of the data folder's volume, or 0 where that is not known.
	DiskFree, DiskSize uint64
	// Failure says why writes are refused, if they are.
	Failure error
}

// Health returns the current figures. It is for admins. Like any probe it is not logged, or
// watching an idle server would make it look busy.
func (s *Session) Health() (Health, error) {
	if err := s.admitAdmin("read the server's statistics"); err != nil {
		return Health{}, s.Refuse("stats", "", err)
	}
	b := s.broker
	health := Health{Stats: b.Stats(), Usage: b.Usage(), Failure: b.Err()}
	health.DiskFree, health.DiskSize = diskSpace(b.dir)
	return health, nil
}
