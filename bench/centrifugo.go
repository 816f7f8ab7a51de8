package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/centrifugal/centrifuge-go"
)

const centrifugoPage = 1000

// centrifugoConfig keeps every message in history, for the order check. Pings are rare because publishAll counts writes.
const centrifugoConfig = `{
	"http_server": {"address": "127.0.0.1", "port": %d},
	"usage_stats": {"disabled": true},
	"log": {"level": "warn"},
	"client": {"insecure": true, "queue_max_size": 67108864, "history_max_publication_limit": %d, "ping_interval": "1h"},
	"websocket": {"write_timeout": "1m"},
	"channel": {"without_namespace": {"history_size": 100000000, "history_ttl": "1h"}}
}`

var centrifugoSystem = system{
	name: "centrifugo", title: "Centrifugo, in memory", setups: onlySetup(startCentrifugo),
	tool:  goTool("centrifugo", "github.com/centrifugal/centrifugo/v6", "v6.9.1"),
	skips: map[string]string{"replay": "it stores nothing; its history is a cache in memory"},
}

func startCentrifugo(ctx context.Context, binary, dir string, _ workload) (*server, error) {
	addrs, err := freeAddrs(1)
	if err != nil {
		return nil, err
	}
	addr := addrs[0]
	config := fmt.Appendf(nil, centrifugoConfig, addr.Port, centrifugoPage)
	if err := os.WriteFile(filepath.Join(dir, "config.json"), config, 0o600); err != nil {
		return nil, err
	}
	p, err := startProcess(ctx, dir, nil, listening(addr), binary, "--config", "config.json")
	if err != nil {
		return nil, err
	}
	return &server{process: p, dial: func(ctx context.Context) (conn, error) { return dialCentrifugo(ctx, addr) }}, nil
}

type centrifugoConn struct {
	client *centrifuge.Client
	wrote  chan struct{} // holds a token after a write to the socket
}

// signallingConn reports its writes.
type signallingConn struct {
	net.Conn
	wrote chan<- struct{}
}

func (c signallingConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	select {
	case c.wrote <- struct{}{}:
	default:
	}
	return n, err
}

func dialCentrifugo(ctx context.Context, addr *net.TCPAddr) (conn, error) {
	c := &centrifugoConn{wrote: make(chan struct{}, 1)}
	c.client = centrifuge.NewProtobufClient("ws://"+addr.String()+"/connection/websocket", centrifuge.Config{
		WriteTimeout: time.Minute, HandshakeTimeout: time.Minute, ReadTimeout: time.Minute,
		NetDialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
			socket, err := new(net.Dialer).DialContext(ctx, network, addr)
			return signallingConn{socket, c.wrote}, err
		},
	})
	connected := newMilestone(1)
	c.client.OnConnected(func(centrifuge.ConnectedEvent) { connected.reach() })
	err := c.client.Connect()
	if err == nil {
		err = connected.wait(ctx)
	}
	if err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

func (c *centrifugoConn) publish(ctx context.Context, channel string, payload []byte) error {
	_, err := c.client.Publish(ctx, channel, payload)
	return err
}

// publishAll works round the client's lack of an asynchronous publish. Each message gets a goroutine, and to keep
// them in order the next starts only when the last has written to the socket.
func (c *centrifugoConn) publishAll(ctx context.Context, channel string, payloads [][]byte) error {
	select {
	case <-c.wrote:
	default:
	}
	results := make(chan error, len(payloads))
	for _, payload := range payloads {
		go func() { results <- c.publish(ctx, channel, payload) }()
		select {
		case <-c.wrote:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	for range payloads {
		if err := <-results; err != nil {
			return err
		}
	}
	return nil
}

func (c *centrifugoConn) subscribe(ctx context.Context, r *reader) error {
	sub, err := c.client.NewSubscription(r.channel)
	if err != nil {
		return err
	}
	subscribed := newMilestone(1)
	sub.OnSubscribed(func(centrifuge.SubscribedEvent) { subscribed.reach() })
	sub.OnError(func(e centrifuge.SubscriptionErrorEvent) { r.fail(e.Error) })
	sub.OnPublication(func(e centrifuge.PublicationEvent) { accept(r, e.Data) })
	if err := sub.Subscribe(); err != nil {
		return err
	}
	return subscribed.wait(ctx)
}

func (c *centrifugoConn) replay(ctx context.Context, r *reader) error {
	go func() {
		var since *centrifuge.StreamPosition
		for {
			page, err := c.client.History(ctx, r.channel, centrifuge.WithHistorySince(since), centrifuge.WithHistoryLimit(centrifugoPage))
			if err == nil && len(page.Publications) == 0 {
				err = errors.New("it ends early")
			}
			if err != nil {
				r.fail(fmt.Errorf("history of %s: %w", r.channel, err))
				return
			}
			for _, p := range page.Publications {
				if !accept(r, p.Data) {
					return
				}
			}
			since = &centrifuge.StreamPosition{Offset: page.Publications[len(page.Publications)-1].Offset, Epoch: page.Epoch}
		}
	}()
	return nil
}

func (c *centrifugoConn) close() { c.client.Close() }
