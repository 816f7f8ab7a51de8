package httpapi

import (
	"cmp"
	"encoding/json"
	"strconv"

	"github.com/annal-project/annal/broker"
)

const defaultInstancePage = 100

func (a *api) listMachines(c *call) error {
	machines, err := c.session.Machines()
	return writeJSON(c.w, map[string]any{"machines": machines}, err)
}

func parseVersion(text string) (uint32, error) {
	version, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return 0, badInput{broker.BadRequest.Errorf("the version must be an unsigned 32-bit integer")}
	}
	return uint32(version), nil
}

func (a *api) countStates(c *call) error {
	version, err := parseVersion(c.r.PathValue("version"))
	if err != nil {
		return err
	}
	counts, err := c.session.StateCounts(c.r.PathValue("machine"), version)
	return writeJSON(c.w, map[string]any{"states": counts}, err)
}

func (a *api) instanceHistory(c *call) error {
	before, limit := c.ID("before"), c.Count("limit", 1)
	if err := c.checked(); err != nil {
		return err
	}
	page, err := c.session.InstanceHistory(c.r.PathValue("id"), before, limit)
	return writeJSON(c.w, page, err)
}

func (a *api) showMachine(c *call) error {
	version, err := parseVersion(c.r.PathValue("version"))
	if err != nil {
		return err
	}
	m, err := c.session.Machine(c.r.PathValue("machine"), version)
	return writeJSON(c.w, map[string]any{"machine": m.Machine, "version": m.Version, "checksum": m.Checksum, "definition": json.RawMessage(m.Definition)}, err)
}

func (a *api) listInstances(c *call) error {
	query := broker.InstanceQuery{Machine: c.Text("machine"), State: c.Text("state"), Offset: c.Count("offset", 0), Limit: cmp.Or(c.Count("limit", 1), defaultInstancePage)}
	var err error
	query.Version, err = parseVersion(cmp.Or(c.Text("version"), "0"))
	if err = cmp.Or(c.checked(), err); err != nil {
		return err
	}
	page, err := c.session.Instances(query)
	return writeJSON(c.w, page, err)
}

func (a *api) showInstance(c *call) error {
	i, err := c.session.Instance(c.r.PathValue("id"))
	return writeJSON(c.w, struct {
		ID      string          `json:"id"`
		Machine string          `json:"machine"`
		Version uint32          `json:"version"`
		State   string          `json:"state"`
		Context json.RawMessage `json:"ctx"`
		Offset  uint64          `json:"last_wal_offset"`
		EventID string          `json:"last_event_id,omitempty"`
	}{i.Instance, i.Machine, i.Version, i.State, i.Context, i.Offset, i.EventID}, err)
}
