package broker

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// LogFilter selects records. An empty field selects all.
type LogFilter struct {
	// Channel is a name or a pattern.
	Channel               string
	Principal, Door, Kind string
	// Except are kinds to leave out.
	Except []string
}

// LogRecord is a record as an auditor sees it.
type LogRecord struct {
	ID        ulid.ULID       `json:"id"`
	Position  uint64          `json:"position"`
	Timestamp uint64          `json:"timestamp"`
	Kind      string          `json:"kind"`
	Door      string          `json:"door"`
	Principal string          `json:"principal"`
	Source    string          `json:"source,omitempty"`
	Channel   string          `json:"channel,omitempty"`
	Seq       uint64          `json:"seq,omitempty"`
	ClientID  string          `json:"client_id,omitempty"`
	Payload   mtw.Payload     `json:"payload"`
	Metadata  json.RawMessage `json:"metadata,omitempty"`
	// Args are the fields of the record's kind, which outlive an erasure.
	Args   any  `json:"args,omitempty"`
	Erased bool `json:"erased,omitempty"`
}

// LogPage is part of the audit trail, oldest first.
type LogPage struct {
	Records []LogRecord `json:"records"`
	// HasMore may be set on a short or empty page; go on from Next.
	HasMore bool      `json:"has_more"`
	Next    ulid.ULID `json:"next"`
}

// Log returns one page of the whole log. It is for admins.
func (s *Session) Log(filter LogFilter, r Range) (LogPage, error) {
	return read(s, filter.Channel, r.details("log"), func(principal *Principal) (LogPage, error) {
		if err := principal.checkAdmin("read the log"); err != nil {
			return LogPage{}, err
		}
		match, err := filter.matcher()
		if err != nil {
			return LogPage{}, err
		}
		span, err := s.broker.span(r)
		if err != nil {
			return LogPage{}, err
		}
		found, err := s.broker.reader.Audit(span, match)
		page := LogPage{Records: make([]LogRecord, len(found.Records)), HasMore: found.HasMore, Next: found.Next}
		for i, m := range found.Records {
			page.Records[i] = logRecord(m)
		}
		return page, err
	})
}

func (f LogFilter) matcher() (func(*wal.Record) bool, error) {
	door, err := lookUp("door", f.Door, doorNames)
	if err != nil {
		return nil, err
	}
	kind, err := lookUp("kind", f.Kind, store.KindNames)
	if f.Channel != "" && err == nil {
		err = checkPattern(f.Channel)
	}
	except := map[wal.Kind]bool{}
	for _, name := range f.Except {
		kind, unknown := lookUp("except", name, store.KindNames)
		except[kind], err = true, cmp.Or(err, unknown)
	}
	return func(r *wal.Record) bool {
		return !except[r.Kind] && (f.Kind == "" || r.Kind == kind) && (f.Door == "" || r.Door == door) &&
			(f.Principal == "" || r.Principal == f.Principal) &&
			(f.Channel == "" || r.Channel != "" && mtw.Match(f.Channel, r.Channel))
	}, err
}

func lookUp[T comparable](what, name string, names map[T]string) (value T, err error) {
	for candidate, known := range names {
		if known == name {
			return candidate, nil
		}
	}
	if name != "" {
		err = BadRequest.Errorf("%s must be one of %s", what, strings.Join(slices.Sorted(maps.Values(names)), ", "))
	}
	return value, err
}

func logRecord(m *Message) LogRecord {
	return LogRecord{
		ID: m.ID, Position: m.Position, Timestamp: m.ID.Time(), Kind: store.KindNames[m.Kind], Door: doorNames[m.Door],
		Principal: m.Principal, Source: m.Source, Channel: m.Channel, Seq: m.Seq,
		ClientID: m.ClientID, Payload: m.Payload, Metadata: m.Metadata,
		Args: store.DescribeArgs(&m.Record), Erased: m.Form == wal.Erased,
	}
}
