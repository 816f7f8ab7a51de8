package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const natsLivePrefix = "live."

// natsConfig lets a whole replay queue for its reader, which the server would otherwise cut off as too slow. The client
// refuses a WebSocket frame of over 8 times max_payload, and the server sends all that has queued as one frame.
const natsConfig = `
listen: %q
max_pending: 1GB
max_payload: 8MB
websocket { listen: %q, no_tls: true }
jetstream {
	store_dir: data
	%s
}
`

var (
	natsTool = goTool("nats-server", "github.com/nats-io/nats-server/v2", "v2.15.3")

	jetStreamSyncSystem = system{
		name: "jetstream-sync", title: "JetStream, fsync", durable: true, tool: natsTool, setups: jetStreamSetups(true),
		skips: map[string]string{"replay": "it reads as JetStream without fsync does, and storing the messages takes minutes"},
	}
	jetStreamSystem = system{name: "jetstream", title: "JetStream, no fsync", tool: natsTool, setups: jetStreamSetups(false)}
)

type jetStreamSetup struct {
	syncAlways       bool
	webSocket        bool
	streamPerChannel bool // streams write and sync in parallel, but each has its own files and goroutines
}

func jetStreamSetups(syncAlways bool) func(workload) []setup {
	return func(w workload) []setup {
		var setups []setup
		for _, transport := range []string{"TCP", "WebSocket"} {
			s := jetStreamSetup{syncAlways: syncAlways, webSocket: transport == "WebSocket"}
			if w.publishers == 1 {
				s.streamPerChannel = true
				setups = append(setups, setup{transport, s.start})
				continue
			}
			setups = append(setups, setup{transport + ", one stream", s.start})
			s.streamPerChannel = true
			setups = append(setups, setup{transport + ", stream per channel", s.start})
		}
		return setups
	}
}

func (s jetStreamSetup) start(ctx context.Context, binary, dir string, w workload) (*server, error) {
	addrs, err := freeAddrs(2)
	if err != nil {
		return nil, err
	}
	sync := ""
	if s.syncAlways {
		sync = "sync_interval: always"
	}
	config := fmt.Appendf(nil, natsConfig, addrs[0], addrs[1], sync)
	if err := os.WriteFile(filepath.Join(dir, "nats.conf"), config, 0o600); err != nil {
		return nil, err
	}
	p, err := startProcess(ctx, dir, nil, listening(addrs...), binary, "--config", "nats.conf")
	if err != nil {
		return nil, err
	}
	url := "nats://" + addrs[0].String()
	if s.webSocket {
		url = "ws://" + addrs[1].String()
	}
	if err := s.createStreams(ctx, url, w); err != nil {
		p.kill()
		return nil, p.explain(err)
	}
	return &server{process: p, dial: func(context.Context) (conn, error) { return s.dial(url) }}, nil
}

func (s jetStreamSetup) streamOf(channel string) string {
	if s.streamPerChannel {
		return strings.ReplaceAll(channel, ".", "_")
	}
	return "rooms"
}

func (s jetStreamSetup) createStreams(ctx context.Context, url string, w workload) error {
	c, err := s.dial(url)
	if err != nil {
		return err
	}
	defer c.close()
	subjects := map[string][]string{}
	for i := range w.publishers {
		stream := s.streamOf(channelName(i))
		subjects[stream] = append(subjects[stream], channelName(i))
	}
	for name := range subjects {
		config := jetstream.StreamConfig{Name: name, Subjects: subjects[name], Storage: jetstream.FileStorage}
		if w.subscribers > 0 {
			config.RePublish = &jetstream.RePublish{Source: "room.>", Destination: natsLivePrefix + "room.>"}
		}
		if _, err := c.js.CreateStream(ctx, config); err != nil {
			return fmt.Errorf("create stream %s: %w", name, err)
		}
	}
	return nil
}

type jetStreamConn struct {
	setup jetStreamSetup
	nc    *nats.Conn
	js    jetstream.JetStream
}

func (s jetStreamSetup) dial(url string) (*jetStreamConn, error) {
	nc, err := nats.Connect(url, nats.NoReconnect(), nats.Timeout(time.Minute))
	if err != nil {
		return nil, err
	}
	js, err := jetstream.New(nc)
	if err != nil {
		nc.Close()
		return nil, err
	}
	return &jetStreamConn{s, nc, js}, nil
}

func (c *jetStreamConn) publish(ctx context.Context, channel string, payload []byte) error {
	_, err := c.js.Publish(ctx, channel, payload)
	return err
}

func (c *jetStreamConn) publishAll(ctx context.Context, channel string, payloads [][]byte) error {
	acks := make([]jetstream.PubAckFuture, len(payloads))
	for i, payload := range payloads {
		var err error
		if acks[i], err = c.js.PublishAsync(channel, payload); err != nil {
			return err
		}
	}
	select {
	case <-c.js.PublishAsyncComplete():
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	for _, ack := range acks {
		select {
		case <-ack.Ok():
		case err := <-ack.Err():
			return err
		}
	}
	return nil
}

// listen feeds r from a plain subscription, whose queue never drops a message.
func (c *jetStreamConn) listen(ctx context.Context, subject string, r *reader) error {
	c.nc.SetClosedHandler(func(nc *nats.Conn) { r.fail(errors.Join(nats.ErrConnectionClosed, nc.LastError())) })
	sub, err := c.nc.Subscribe(subject, func(m *nats.Msg) { accept(r, m.Data) })
	if err != nil {
		return err
	}
	if err := sub.SetPendingLimits(-1, -1); err != nil {
		return err
	}
	return c.nc.FlushWithContext(ctx)
}

func (c *jetStreamConn) subscribe(ctx context.Context, r *reader) error {
	return c.listen(ctx, natsLivePrefix+r.channel, r)
}

// replay uses a push consumer without acknowledgements or flow control, which measured faster than any pull consumer.
func (c *jetStreamConn) replay(ctx context.Context, r *reader) error {
	config := jetstream.ConsumerConfig{DeliverSubject: nats.NewInbox(), AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true}
	if err := c.listen(ctx, config.DeliverSubject, r); err != nil {
		return err
	}
	if !c.setup.streamPerChannel {
		config.FilterSubject = r.channel
	}
	_, err := c.js.CreatePushConsumer(ctx, c.setup.streamOf(r.channel), config)
	return err
}

func (c *jetStreamConn) close() { c.nc.Close() }
