package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/client"
)

// stalledMessages come to 32 MiB of payload, several times what the kernel buffers for a socket.
const stalledMessages = 128 << 10

// holdConnections uses a new process, since one that has worked would reuse freed memory and its RSS would not show the cost.
func (t *growthTrial) holdConnections(ctx context.Context) error {
	if err := t.restart(ctx); err != nil {
		return err
	}
	measure := func() (goBytes, rss float64, err error) {
		goBytes, liveErr := t.restingMemory(ctx)
		used, usageErr := t.server.usage()
		return goBytes, used.rss, errors.Join(liveErr, usageErr)
	}
	goBefore, rssBefore, err := measure()
	if err != nil {
		return err
	}
	var conns []annalConn
	defer func() { closeAll(conns) }()
	for i := range t.connections {
		c, err := t.server.dial(ctx)
		if err != nil {
			return fmt.Errorf("connection %d (is `ulimit -Hn` high enough?): %w", i+1, err)
		}
		conns = append(conns, c)
		if _, err := c.client.Subscribe(ctx, t.load.names[i%t.channels], client.SubscribeOptions{}); err != nil {
			return err
		}
	}
	goAfter, rssAfter, err := measure()
	t.result.ConnectionGo = (goAfter - goBefore) / float64(t.connections)
	t.result.ConnectionRSS = (rssAfter - rssBefore) / float64(t.connections)
	return err
}

// stallReader finds the memory that goes away when a reader that has fallen far behind disconnects. A comparison with
// the time before it came would mostly show where the index stood between two checkpoints.
func (t *growthTrial) stallReader(ctx context.Context) error {
	const channel = "stalled"
	c, err := t.server.dial(ctx)
	if err != nil {
		return err
	}
	defer c.close()
	p := &publisher{conn: c, channel: channel}
	if err := p.send(ctx, loadBatch); err != nil {
		return err
	}
	members := func(want int) func(context.Context) error {
		return func(ctx context.Context) error {
			members, err := c.client.Members(ctx, channel)
			if err == nil && len(members) != want {
				err = fmt.Errorf("the channel has %d subscribers, not %d", len(members), want)
			}
			return err
		}
	}
	socket, _, err := websocket.Dial(ctx, "ws://"+t.server.addr+"/ws", nil) //nolint:bodyclose // the library closes it
	if err != nil {
		return err
	}
	defer socket.CloseNow() //nolint:errcheck // normally closed already
	if err := socket.Write(ctx, websocket.MessageText, []byte(`{"type":"subscribe","channel":"`+channel+`","metadata":{"since":0}}`)); err != nil {
		return err
	}
	if err := t.server.await(ctx, members(1)); err != nil {
		return err
	}
	for p.sent < stalledMessages {
		if err := p.send(ctx, 2048); err != nil {
			return err
		}
	}
	// The index catches up once the server is quiet. If that fell between the two readings, it would be charged to the reader.
	err = t.server.await(ctx, func(ctx context.Context) error {
		status, err := t.server.status(ctx)
		if err == nil && status.IndexBacklog > 0 {
			err = errors.New("the index has not caught up")
		}
		return err
	})
	if err != nil {
		return err
	}
	with, err := t.restingMemory(ctx)
	if err != nil {
		return err
	}
	if err := members(1)(ctx); err != nil {
		return fmt.Errorf("the server dropped the reader before it was measured: %w", err)
	}
	if err := errors.Join(socket.CloseNow(), t.server.await(ctx, members(0))); err != nil {
		return err
	}
	without, err := t.restingMemory(ctx)
	t.result.StalledReader = with - without
	return err
}

// restingMemory returns the live heap and stacks once the server has done its background work.
func (t *growthTrial) restingMemory(ctx context.Context) (float64, error) {
	if err := t.server.settle(); err != nil {
		return 0, err
	}
	live, err := t.server.liveMemory(ctx)
	return live.heap + live.stacks, err
}
