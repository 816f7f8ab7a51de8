package door

import (
	"strconv"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/human"
)

// Params reads named values that arrived as text, in a query or in JSON. An empty
// value counts as absent. The first fault is kept for Err.
type Params struct {
	values map[string]string
	err    error
}

// NewParams reads the given values.
func NewParams(values map[string]string) *Params { return &Params{values: values} }

// Err returns the first fault.
func (p *Params) Err() error { return p.err }

func (p *Params) fail(reason broker.Reason, name string, cause any) {
	if p.err == nil {
		p.err = reason.Errorf("%s: %v", name, cause)
	}
}

// Text reads a value as it is.
func (p *Params) Text(name string) string { return p.values[name] }

// Bool reads true or false.
func (p *Params) Bool(name string, absent bool) bool {
	if p.values[name] == "" {
		return absent
	}
	value, err := strconv.ParseBool(p.values[name])
	if err != nil {
		p.fail(broker.BadRequest, name, "must be true or false")
	}
	return value
}

// Count reads a whole number of at least least, or 0 if it is absent.
func (p *Params) Count(name string, least int) int {
	if p.values[name] == "" {
		return 0
	}
	value, err := strconv.Atoi(p.values[name])
	if err != nil || value < least {
		p.fail(broker.BadRequest, name, "must be a whole number, at least "+strconv.Itoa(least))
	}
	return value
}

// Seq reads a sequence number, which may be 0.
func (p *Params) Seq(name string) *uint64 {
	if p.values[name] == "" {
		return nil
	}
	return new(uint64(p.Count(name, 0)))
}

// NeededID reads a ULID that must be there.
func (p *Params) NeededID(name string) ulid.ULID {
	if id := p.ID(name); id != nil {
		return *id
	}
	p.fail(broker.BadRequest, name, "is missing")
	return ulid.ULID{}
}

// ID reads a ULID.
func (p *Params) ID(name string) *ulid.ULID {
	if p.values[name] == "" {
		return nil
	}
	id, err := human.ParseULID(p.values[name])
	if err != nil {
		p.fail(broker.BadCursor, name, err)
	}
	return &id
}

// Time reads a time or an age.
func (p *Params) Time(name string) *time.Time {
	if p.values[name] == "" {
		return nil
	}
	t, err := human.ParseTime(p.values[name], time.Now())
	if err != nil {
		p.fail(broker.BadCursor, name, err)
	}
	return &t
}

// Duration reads a length of time: milliseconds, or a number with a unit.
func (p *Params) Duration(name string) time.Duration {
	text := p.values[name]
	if text == "" {
		return 0
	}
	if _, err := strconv.ParseUint(text, 10, 64); err == nil {
		text += "ms"
	}
	d, err := human.ParseDuration(text)
	if err != nil {
		p.fail(broker.BadRequest, name, err)
	}
	return d
}

// TaskOptions reads parent, timeout and idempotency_key.
func (p *Params) TaskOptions() broker.Task {
	task := broker.Task{Timeout: p.Duration("timeout"), IdempotencyKey: p.Text("idempotency_key")}
	if parent := p.ID("parent"); parent != nil {
		task.Parent = *parent
	}
	return task
}

// Range reads after, before, since, limit and changes.
func (p *Params) Range() broker.Range {
	return broker.Range{After: p.ID("after"), Before: p.ID("before"), Since: p.Time("since"), Limit: p.Count("limit", 1), Changes: p.Bool("changes", false)}
}

// Start reads history, after and since.
func (p *Params) Start(channel string) broker.Subscribe {
	return broker.Subscribe{Channel: channel, History: p.Count("history", 0), After: p.ID("after"), Since: p.Time("since")}
}
