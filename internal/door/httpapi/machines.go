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

func (a *api) showMachine(c *call) error {
	version, err := strconv.ParseUint(c.r.PathValue("version"), 10, 32)
	if err != nil {
		return badInput{broker.BadRequest.Errorf("the version must be an unsigned 32-bit integer")}
	}
	m, err := c.session.Machine(c.r.PathValue("machine"), uint32(version))
	return writeJSON(c.w, map[string]any{"machine": m.Machine, "version": m.Version, "checksum": m.Checksum, "definition": json.RawMessage(m.Definition)}, err)
}

func (a *api) listInstances(c *call) error {
	query := broker.InstanceQuery{Machine: c.Text("machine"), State: c.Text("state"), Offset: c.Count("offset", 0), Limit: cmp.Or(c.Count("limit", 1), defaultInstancePage)}
	if err := c.checked(); err != nil {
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
