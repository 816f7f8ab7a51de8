package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"strconv"

	"github.com/annal-project/annal/protocol/rcp"
)

const rcpMachine = `{"machine":"switch","version":1,"definition":{"states":["off","on"],"initial":"off",` +
	`"transitions":[{"from":"off","event":"FLIP","to":"on"},{"from":"on","event":"FLIP","to":"off"}]}}`

func startAnnalWithRCP(ctx context.Context, binary, dir string, _ workload) (*server, error) {
	addrs, err := freeAddrs(2)
	if err != nil {
		return nil, err
	}
	s, door := &annalServer{addr: addrs[0].String()}, addrs[1].String()
	env := []string{"ANNAL_RCP_LISTEN=" + door, "ANNAL_MDP_LISTEN=off"}
	if s.process, err = startProcess(ctx, dir, env, listening(addrs...), binary, "serve", "--data", annalData(dir), "--listen", s.addr); err != nil {
		return nil, err
	}
	return &server{process: s.process, profile: s.profile, dial: func(ctx context.Context) (conn, error) {
		socket, err := new(net.Dialer).DialContext(ctx, "tcp", door)
		if err != nil {
			return nil, err
		}
		c := &rcpConn{socket: socket, in: bufio.NewReader(socket)}
		return c, c.call("PUT_MACHINE", []byte(rcpMachine))
	}}, nil
}

// rcpConn takes a channel for an instance, and a message for an event's payload, which
// replaces the whole context.
type rcpConn struct {
	socket                 net.Conn
	in                     *bufio.Reader
	created                bool
	sent                   int
	params, request, frame []byte
}

func (c *rcpConn) call(op string, params []byte) error {
	c.sent++
	id := strconv.Itoa(c.sent)
	c.request = rcp.Object(c.request[:0]).Text("type", "request").Text("id", id).Text("op", op).Raw("params", params).End()
	c.frame = rcp.Binary.Append(c.frame[:0], c.request)
	if _, err := c.socket.Write(c.frame); err != nil {
		return err
	}
	message, err := rcp.Binary.Read(c.in, rcp.MaxPayload)
	if err != nil {
		return err
	}
	if reply := rcp.ParseParams(message); reply.Text("id") != id || reply.Text("status") != "ok" {
		return fmt.Errorf("%s was answered with %.300s", op, message)
	}
	return nil
}

func (c *rcpConn) publish(_ context.Context, instance string, payload []byte) error {
	if !c.created {
		c.created = true
		if err := c.call("CREATE_INSTANCE", rcp.Object{}.Text("machine", "switch").Uint("version", 1).Text("instance_id", instance).End()); err != nil {
			return err
		}
	}
	c.params = rcp.Object(c.params[:0]).Text("instance_id", instance).Text("event", "FLIP").Raw("payload", payload).End()
	return c.call("APPLY_EVENT", c.params)
}

// replay takes the connection for good.
func (c *rcpConn) replay(_ context.Context, r *reader) error {
	if err := c.call("WATCH_INSTANCE", rcp.Object{}.Text("instance_id", r.channel).Uint("from_offset", 0).Bool("include_ctx", false).End()); err != nil {
		return err
	}
	go func() {
		for {
			var event struct{ Payload json.RawMessage }
			message, err := rcp.Binary.Read(c.in, rcp.MaxPayload)
			if err == nil {
				err = json.Unmarshal(message, &event)
			}
			if err != nil {
				r.fail(err)
				return
			}
			if !accept(r, []byte(event.Payload)) {
				return
			}
		}
	}()
	return nil
}

func (*rcpConn) publishAll(context.Context, string, [][]byte) error { return errors.ErrUnsupported }
func (*rcpConn) subscribe(context.Context, *reader) error           { return errors.ErrUnsupported }
func (c *rcpConn) close()                                           { _ = c.socket.Close() }
