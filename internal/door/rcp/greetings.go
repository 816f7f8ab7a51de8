package rcp

import (
	"slices"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/broker/machine"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/rcp"
)

const serverName = "annal"

var features = []string{"idempotency", "batch", "wal_read"}

// admitWithoutToken succeeds in open mode.
func (c *conn) admitWithoutToken() error {
	principal, err := c.opts.Gate.Admit(door.Credentials{})
	if err != nil {
		return err
	}
	return c.start(principal, "")
}

func (c *conn) start(principal broker.Principal, token string) (err error) {
	c.session, err = c.opts.Broker.Connect(broker.Peer{
		Principal: principal, Door: broker.DoorRCP, Address: c.socket.RemoteAddr().String(), UserAgent: c.client,
		Secret: token, OnEnd: func(error) { c.finish() },
	})
	return err
}

func (c *conn) hello(r *reply, p *rcp.Params) ([]byte, error) {
	version, client := p.Need("protocol_version").Count("protocol_version", 0), p.Text("client_name")
	modes, wanted := p.Texts("wire_modes", maxList), p.Texts("features", maxList)
	if err := c.checked("hello", p); err != nil {
		return nil, err
	}
	if version != rcp.Version {
		failure := failureOf(c.refuse("hello", broker.Unsupported.Errorf("this server speaks version %d", rcp.Version)))
		failure.Code = rcp.UnsupportedProtocol
		return nil, failure
	}
	if c.session == nil {
		c.client = client
	} else if err := c.session.Inquire("hello"); err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(modes, func(m string) bool { return m == string(rcp.Binary) || m == string(rcp.Lines) }); i >= 0 {
		c.mode, r.next = rcp.Mode(modes[i]), rcp.Mode(modes[i])
	}
	return door.Marshal(map[string]any{
		"protocol_version": rcp.Version, "wire_mode": c.mode, "server_name": serverName, "server_version": c.opts.Version,
		"features": slices.DeleteFunc(slices.Clone(features), func(f string) bool { return !slices.Contains(wanted, f) }),
	})
}

// auth on a connection that is already admitted renews its credential.
func (c *conn) auth(_ *reply, p *rcp.Params) ([]byte, error) {
	method, token := p.Need("method", "token").Text("method"), p.Text("token")
	if err := c.checked("auth", p); err != nil {
		return nil, err
	}
	principal, err := c.opts.Gate.Admit(door.Credentials{Token: token})
	switch {
	case method != "bearer" || token == "":
		err = c.refuse("auth", broker.Unauthorized.Errorf(`AUTH takes the method "bearer" and a token`))
	case err != nil:
		err = c.refuse("auth", err)
	case c.session == nil:
		err = c.start(principal, token)
	default:
		err = c.session.Renew(principal, token)
	}
	if failure := failureOf(err); failure != nil {
		if failure.Code == rcp.Unauthorized {
			failure.Code = rcp.AuthFailed
		}
		return nil, failure
	}
	return []byte(`{"authenticated":true}`), nil
}

func (c *conn) ping(*reply, *rcp.Params) ([]byte, error) { return []byte(`{"pong":true}`), nil }

func (c *conn) bye(*reply, *rcp.Params) ([]byte, error) {
	c.finish()
	return []byte(`{"goodbye":true}`), nil
}

func (c *conn) info(*reply, *rcp.Params) ([]byte, error) {
	_, stranger := c.opts.Gate.Admit(door.Credentials{})
	return marshal(map[string]any{
		"server_name": serverName, "server_version": c.opts.Version, "protocol_version": rcp.Version, "features": features,
		"max_frame_bytes": rcp.MaxPayload, "max_batch_ops": broker.MaxMachineOps,
		"max_payload_bytes": machine.MaxValueSize, "auth_required": stranger != nil,
	}, c.session.Inquire("info"))
}
