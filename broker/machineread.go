package broker

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	// instancesPerStep bounds one transaction on the index.
	instancesPerStep = 4096
	// maxInstancePage bounds a page of instances.
	maxInstancePage = 10_000
	// maxEntryPageBytes ends a page of entries.
	maxEntryPageBytes = 8 << 20
)

// MachineInfo names a machine and its versions, in ascending order.
type MachineInfo struct {
	Machine  string   `json:"machine"`
	Versions []uint32 `json:"versions"`
}

// Machines lists by name the machines that the principal may read.
func (s *Session) Machines() ([]MachineInfo, error) {
	return read(s, allMachines, details{"action": "machines"}, func(principal *Principal) ([]MachineInfo, error) {
		list := []MachineInfo{}
		err := s.broker.index.EachVersion(func(channel string, version uint32) {
			if last := len(list) - 1; last >= 0 && list[last].Machine == machineOf(channel) {
				list[last].Versions = append(list[last].Versions, version)
			} else if principal.mayRead(channel) {
				list = append(list, MachineInfo{machineOf(channel), []uint32{version}})
			}
		})
		return list, err
	})
}

// Machine is [GetMachine] without a turn in the commit loop.
func (s *Session) Machine(name string, version uint32) (MachineResult, error) {
	logged := store.MachinePrefix + name
	return read(s, logged, details{"action": "machine", "version": version}, func(principal *Principal) (MachineResult, error) {
		channel, err := principal.checkMachine(name, readMachine)
		if err != nil {
			return MachineResult{}, err
		}
		view := s.broker.index.Machines()
		position := view.Definition(channel, version)
		if position == 0 {
			return MachineResult{}, cmp.Or(view.Err, noSuchMachine(channel, version))
		}
		r, err := s.broker.machineRecord(position)
		if err != nil {
			return MachineResult{}, err
		}
		m, err := definitionOf(&r)
		return describeMachine(channel, version, m), err
	})
}

// Instance is [GetInstance] without a turn in the commit loop.
func (s *Session) Instance(id string) (MachineResult, error) {
	return read(s, "", details{"action": "instance", "instance_id": id}, func(principal *Principal) (MachineResult, error) {
		view := s.broker.index.Machines()
		instance, err := liveInstance(view, principal, id)
		if err != nil {
			return MachineResult{}, err
		}
		r, err := s.broker.machineRecord(instance.Last)
		if err != nil {
			return MachineResult{}, err
		}
		result := machineResultOf(&r)
		if view.Emptied(id, &r) {
			result.Context = emptyContext
		}
		return result, view.Err
	})
}

func liveInstance(view *store.MachineView, principal *Principal, id string) (instance store.Instance, err error) {
	if err := checkInstanceID(id); err != nil {
		return instance, err
	}
	instance, _ = view.Instance(id)
	if err = cmp.Or(view.Err, principal.checkInstance(id, &instance, readMachine)); err == nil && instance.Deleted {
		err = noSuchInstance(id)
	}
	return instance, err
}

func (b *Broker) machineRecord(position uint64) (wal.Record, error) {
	r, err := b.log.Get(position)
	b.machineIO.add(MachineIO{Reads: 1, BytesRead: uint64(r.Size())})
	return r, err
}

// InstanceQuery selects instances. An empty Machine or State selects all.
type InstanceQuery struct {
	Machine, State string
	// Version selects all if it is 0.
	Version uint32
	// Offset matches are skipped. A Limit above 10,000 is lowered to it.
	Offset, Limit int
}

// InstanceInfo describes an instance. Its times are in Unix milliseconds.
type InstanceInfo struct {
	ID        string `json:"id"`
	Machine   string `json:"machine"`
	Version   uint32 `json:"version"`
	State     string `json:"state"`
	CreatedAt uint64 `json:"created_at"`
	UpdatedAt uint64 `json:"updated_at"`
	Offset    uint64 `json:"last_wal_offset"`
}

// InstancePage is part of the list of instances, in the order of their ids.
type InstancePage struct {
	Instances []InstanceInfo `json:"instances"`
	Total     int            `json:"total"`
	HasMore   bool           `json:"has_more"`
}

// Instances lists those that are not deleted and that the principal may read. To count
// them it walks the index of all instances.
func (s *Session) Instances(q InstanceQuery) (InstancePage, error) {
	return read(s, allMachines, details{"action": "instances"}, func(principal *Principal) (page InstancePage, err error) {
		page.Instances = []InstanceInfo{}
		room := maxEntryPageBytes / 2 // escaping can double a name
		for after, more := "", true; more && err == nil; more = after != "" {
			after, err = s.broker.index.EachInstance(after, instancesPerStep, func(id string, i store.Instance) {
				name := machineOf(i.Channel)
				if i.Deleted || cmp.Or(q.Machine, name) != name || cmp.Or(q.State, i.State) != i.State || cmp.Or(q.Version, i.Version) != i.Version || !principal.mayRead(i.Channel) {
					return
				}
				if page.Total++; page.Total > q.Offset && len(page.Instances) < min(q.Limit, maxInstancePage) && room > 0 {
					page.Instances = append(page.Instances, InstanceInfo{id, name, i.Version, i.State, i.CreatedAt, i.UpdatedAt, i.Last})
					room -= len(id) + len(name) + len(i.State)
				}
			})
		}
		page.HasMore = page.Total-len(page.Instances) > q.Offset
		return page, err
	})
}

// MachineEntry is one record of a machine.
type MachineEntry struct {
	// Sequence counts the records of all machines from 1, and Offset is the log position.
	Sequence uint64          `json:"sequence"`
	Offset   uint64          `json:"offset"`
	Entry    json.RawMessage `json:"entry"`
}

// MachineLog returns in order the records, from a position on, of the machines that the
// principal may read: at most limit, at most [MaxPageSize], and about 8 MiB.
func (s *Session) MachineLog(from uint64, limit int) ([]MachineEntry, error) {
	return read(s, allMachines, details{"action": "machine_log", "from": from}, func(principal *Principal) ([]MachineEntry, error) {
		b, entries := s.broker, []MachineEntry{}
		if limit = min(limit, MaxPageSize); limit <= 0 {
			return entries, nil
		}
		// Channels are asked one by one, so what is committed meanwhile waits for the next page.
		through := wal.Position(b.index.Last())
		var positions []uint64
		err := b.reader.AllChannels(allMachines, func(name string, state store.Channel) error {
			if state.LastPosition() < from || !principal.mayRead(name) {
				return nil
			}
			_, found, err := b.index.After(name, max(from, 1)-1, limit)
			positions = append(positions, found...)
			slices.Sort(positions)
			end, _ := slices.BinarySearch(positions, through+1)
			positions = positions[:min(end, limit)]
			return err
		})
		if err != nil {
			return nil, err
		}
		var io MachineIO
		view := b.readMachines()
		err = b.log.Read(positions, func(r *wal.Record) bool {
			entries = append(entries, MachineEntry{store.ParseMachineArgs(r.Args).Sequence, r.Position, bytes.Clone(view.entryShown(r))})
			io.read(r)
			return io.BytesRead < maxEntryPageBytes
		})
		b.machineIO.add(io)
		return entries, cmp.Or(err, view.Err)
	})
}

// Inquire logs a request that a door answers by itself, and holds it to the principal's rate.
func (s *Session) Inquire(action string) error {
	_, err := read(s, "", details{"action": action}, func(*Principal) (any, error) { return nil, nil })
	return err
}
