package httpapi

import (
	"cmp"
	"context"
	"encoding/json"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/metrics"
	"github.com/annal-project/annal/protocol/mdp"
)

// maxClientPageBytes ends a page of MDP clients, whose catalogs may be large.
const maxClientPageBytes = 8 << 20

func (*api) whoami(c *call) error {
	p, err := c.session.Whoami()
	me := struct {
		ID        string   `json:"id"`
		Admin     bool     `json:"admin"`
		Publish   []string `json:"publish"`
		Subscribe []string `json:"subscribe"`
		Serve     []string `json:"serve"`
		ExpiresAt int64    `json:"expires_at,omitempty"`
	}{ID: p.ID, Admin: p.Admin, Publish: orEmpty(p.Publish), Subscribe: orEmpty(p.Subscribe), Serve: orEmpty(p.Serve)}
	if !p.Expires.IsZero() {
		me.ExpiresAt = p.Expires.UnixMilli()
	}
	return writeJSON(c.w, me, err)
}

func orEmpty(list []string) []string { return append([]string{}, list...) }

func (*api) connections(c *call) error {
	offset, limit := c.Count("offset", 0), c.Count("limit", 1)
	if err := c.checked(); err != nil {
		return err
	}
	page, err := c.session.Connections(c.Text("principal"), offset, limit)
	return writeJSON(c.w, page, err)
}

func (a *api) stats(c *call) error {
	h, err := c.session.Health()
	failure := ""
	if h.Failure != nil {
		failure = broker.AsError(h.Failure).Message
	}
	return writeJSON(c.w, struct {
		Timestamp     int64             `json:"timestamp"`
		StartedAt     int64             `json:"started_at"`
		Failure       string            `json:"failure,omitempty"`
		Position      uint64            `json:"position"`
		IndexBacklog  uint64            `json:"index_backlog"`
		Connections   int               `json:"connections"`
		Subscriptions int               `json:"subscriptions"`
		ReaderLag     uint64            `json:"reader_lag"`
		Segments      int               `json:"segments"`
		LogBytes      int64             `json:"log_bytes"`
		DiskFree      uint64            `json:"disk_free_bytes"`
		DiskSize      uint64            `json:"disk_bytes"`
		Fsync         metrics.Latencies `json:"fsync"`
	}{
		time.Now().UnixMilli(), a.started.UnixMilli(), failure, h.Position, h.IndexBacklog, h.Connections, h.Subscriptions,
		h.ReaderLag, h.Segments, h.LogBytes, h.DiskFree, h.DiskSize, a.Fsyncs(),
	}, err)
}

func (a *api) verify(c *call) error {
	ctx, cancel := context.WithCancel(c.r.Context())
	defer cancel()
	defer context.AfterFunc(a.Stopping, cancel)()
	v, err := c.session.Verify(ctx, c.Text("head"))
	switch {
	case err != nil && ctx.Err() != nil:
		return broker.Unavailable.Errorf("the server is stopping")
	case v.Fault != "":
		return writeJSON(c.w, map[string]any{"ok": false, "fault": v.Fault}, err)
	}
	return writeJSON(c.w, map[string]any{
		"ok": true, "records": v.Records, "erased": v.Erased, "expired": v.Expired, "segments": v.Segments, "head": v.Head, "last_id": v.LastID,
	}, err)
}

func (*api) record(c *call) error {
	id := c.NeededID("id")
	if err := c.checked(); err != nil {
		return err
	}
	record, err := c.session.Record(id)
	return writeJSON(c.w, record, err)
}

func (*api) versions(c *call) error {
	id, after, limit := c.NeededID("id"), c.ID("after"), c.Count("limit", 1)
	if err := c.checked(); err != nil {
		return err
	}
	page, err := c.session.Versions(c.channel(), id, after, limit)
	return writeJSON(c.w, page, err)
}

func (*api) mdpClients(c *call) error {
	limit := min(cmp.Or(c.Count("limit", 1), defaultInstancePage), broker.MaxPageSize)
	if err := c.checked(); err != nil {
		return err
	}
	all, err := c.session.MDPClients()
	clients, room, more := []json.RawMessage{}, maxClientPageBytes, false
	for _, info := range all {
		if info.Client.ID <= c.Text("after") {
			continue
		}
		if more = len(clients) == limit || room <= 0; more {
			break
		}
		client := mdp.Encode(map[string]any{
			"client": info.Client, "mode": info.Connection.Mode, "secure": info.Connection.Secure,
			"connected_at": info.ConnectedAt.UnixMilli(), "last_seen_at": info.LastSeenAt.UnixMilli(),
		})
		clients, room = append(clients, client), room-len(client)
	}
	return writeJSON(c.w, map[string]any{"clients": clients, "has_more": more}, err)
}
