package httpapi

import (
	"context"

	"github.com/annal-project/annal/broker"
)

func (c *call) erase(what broker.Erasure) error {
	erased, err := c.session.Erase(c.write(), what)
	return writeJSON(c.w, erased, err)
}

func (*api) eraseChannel(c *call) error {
	if !c.Bool("erase", false) {
		return badInput{broker.BadRequest.Errorf("this can only be erased, which cannot be undone; add ?erase=true")}
	}
	return c.erase(broker.Erasure{Channel: c.channel()})
}

func (*api) erasePrincipal(c *call) error {
	return c.erase(broker.Erasure{Principal: c.r.PathValue("principal")})
}

func actOn(act func(*broker.Session, context.Context, string) error) func(*api, *call) error {
	return func(_ *api, c *call) error {
		return writeJSON(c.w, struct{}{}, act(c.session, c.write(), c.r.PathValue("principal")))
	}
}

func (a *api) sweep(c *call) error {
	before := a.Broker.Usage().LogBytes
	err := c.session.Sweep(c.write())
	return writeJSON(c.w, map[string]int64{"bytes_before": before, "bytes_after": a.Broker.Usage().LogBytes}, err)
}

func (a *api) cluster(c *call) error {
	status, err := c.session.Cluster()
	return writeJSON(c.w, status, err)
}
