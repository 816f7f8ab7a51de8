package broker

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	// The index does not list an instance's records, so they are sought among its machine's.
	// These bound what one request examines.
	maxStepsExamined = 100_000
	maxStepBytesRead = 256 << 20
	stepsPerRead     = 64
)

// InstanceStep is one record of an instance.
type InstanceStep struct {
	ID        ulid.ULID `json:"id"`
	Timestamp uint64    `json:"timestamp"`
	Principal string    `json:"principal"`
	// Entry is as in [MachineEntry].
	Entry json.RawMessage `json:"entry"`
}

// InstanceHistory is part of an instance's records, oldest first.
type InstanceHistory struct {
	Steps []InstanceStep `json:"steps"`
	// HasMore may be set on a short or empty page; go on before Next.
	HasMore bool      `json:"has_more"`
	Next    ulid.ULID `json:"next,omitzero"`
}

// InstanceHistory returns the latest changes of an instance, deleted or not, that precede a record.
func (s *Session) InstanceHistory(id string, before *ulid.ULID, limit int) (InstanceHistory, error) {
	return read(s, "", details{"action": "instance_history", "instance_id": id}, func(principal *Principal) (InstanceHistory, error) {
		limit, err := pageSize(limit)
		if err = cmp.Or(checkInstanceID(id), err); err != nil {
			return InstanceHistory{}, err
		}
		view := s.broker.readMachines()
		instance, _ := view.Instance(id)
		if err = cmp.Or(view.Err, principal.checkInstance(id, &instance, readMachine)); err != nil {
			return InstanceHistory{}, err
		}
		if before != nil {
			instance.Last = min(instance.Last, max(wal.Position(*before), 1)-1)
		}
		return s.broker.stepsOf(view, id, &instance, limit)
	})
}

func (b *Broker) stepsOf(view machineReader, id string, instance *store.Instance, limit int) (InstanceHistory, error) {
	page, room := InstanceHistory{Steps: []InstanceStep{}}, maxEntryPageBytes
	var io MachineIO
	defer func() { b.machineIO.add(io) }()
	for through := instance.Last; through >= instance.First && !page.HasMore; {
		_, positions, err := b.index.Through(instance.Channel, through, stepsPerRead)
		if err != nil {
			return page, err
		}
		if len(positions) == 0 {
			break
		}
		for _, position := range slices.Backward(positions) {
			full := len(page.Steps) == limit || room <= 0 || io.Reads >= maxStepsExamined || io.BytesRead >= maxStepBytesRead
			if page.HasMore = full && position >= instance.First; full || position < instance.First {
				break
			}
			r, err := b.log.Get(position)
			if err != nil {
				return page, err
			}
			io.read(&r)
			if page.Next = r.ID; r.Kind != store.KindSnapshot && store.ParseMachineArgs(r.Args).Instance == id {
				entry := bytes.Clone(view.entryShown(&r))
				page.Steps, room = append(page.Steps, InstanceStep{r.ID, r.ID.Time(), strings.Clone(r.Principal), entry}), room-len(entry)
			}
		}
		through = positions[0] - 1
	}
	slices.Reverse(page.Steps)
	return page, view.Err
}

// StateCounts returns how many instances of a machine's version are in each state that has any.
// It walks the index of all instances.
func (s *Session) StateCounts(name string, version uint32) (map[string]int, error) {
	return read(s, store.MachinePrefix+name, details{"action": "states", "version": version}, func(principal *Principal) (map[string]int, error) {
		channel, err := principal.checkMachine(name, readMachine)
		if view := s.broker.index.Machines(); err == nil && view.Definition(channel, version) == 0 {
			err = cmp.Or(view.Err, noSuchMachine(channel, version))
		}
		counts := map[string]int{}
		for after, more := "", true; more && err == nil; more = after != "" {
			after, err = s.broker.index.EachInstance(after, instancesPerStep, func(_ string, i store.Instance) {
				if !i.Deleted && i.Channel == channel && i.Version == version {
					counts[strings.Clone(i.State)]++
				}
			})
		}
		return counts, err
	})
}
