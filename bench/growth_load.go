package main

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/annal-project/annal/client"
)

const (
	loadConnections = 8
	loadBatch       = 256

	quietChannels = 64
	quietMessages = 300 // in each
	quietTotal    = quietChannels * quietMessages
)

// A layout says where each message of a growing log goes. The busy channels take turns, and the quiet channels'
// messages are spread evenly among the first size.
type layout struct{ size, channels int }

// slot returns the channel of the log's message i, counted from 0, and its number there. Quiet channels come after the busy ones.
func (l layout) slot(i int) (channel, seq int) {
	stride := l.size / quietTotal
	quietBefore := min(i/stride, quietTotal)
	if i%stride == stride-1 && quietBefore < quietTotal {
		return l.channels + quietBefore%quietChannels, quietBefore/quietChannels + 1
	}
	busy := i - quietBefore
	return busy % l.channels, busy/l.channels + 1
}

// A loader publishes as the pipelined workload does, but over many channels.
type loader struct {
	layout
	names    []string
	quietIDs [quietChannels][quietMessages]string
	acked    atomic.Int64
}

func newLoader(l layout) *loader {
	names := make([]string, l.channels+quietChannels)
	for i := range names {
		names[i] = channelName(i)
	}
	return &loader{layout: l, names: names}
}

// publish sends messages from to to-1 of the layout, and returns how long that took once connected.
func (l *loader) publish(ctx context.Context, s *annalServer, from, to int) (time.Duration, error) {
	var conns []annalConn
	defer func() { closeAll(conns) }()
	for range loadConnections {
		c, err := s.dial(ctx)
		if err != nil {
			return 0, err
		}
		conns = append(conns, c)
	}
	start := time.Now()
	group, ctx := errgroup.WithContext(ctx)
	for share, c := range conns {
		group.Go(func() error { return l.publishShare(ctx, c.client, share, from, to) })
	}
	err := group.Wait()
	return time.Since(start), err
}

// publishShare sends the messages of the channels that belong to one connection, which keeps each channel in order.
func (l *loader) publishShare(ctx context.Context, c *client.Client, share, from, to int) error {
	ctx, cancel := context.WithCancel(ctx) // as in publishFor
	defer cancel()
	type sent struct {
		channel, seq int
		ack          *client.Pending
	}
	var payload []byte
	batch := make([]sent, 0, loadBatch)
	for i := from; i < to; batch = batch[:0] {
		for ; i < to && len(batch) < loadBatch; i++ {
			channel, seq := l.slot(i)
			if channel%loadConnections != share {
				continue
			}
			payload = appendMessage(payload[:0], seq)
			ack, err := c.PublishAsync(ctx, l.names[channel], client.JSON(payload))
			if err != nil {
				return err
			}
			batch = append(batch, sent{channel, seq, ack})
		}
		for _, m := range batch {
			receipt, err := m.ack.Wait(ctx)
			if err != nil {
				return err
			}
			// Past size the server gets killed, and what was in flight then may be stored or not.
			if to <= l.size && receipt.Seq != uint64(m.seq) {
				return fmt.Errorf("message %d of %s was stored as number %d", m.seq, l.names[m.channel], receipt.Seq)
			}
			if m.channel >= l.channels {
				l.quietIDs[m.channel-l.channels][m.seq-1] = receipt.ID
			}
		}
		l.acked.Add(int64(len(batch)))
	}
	return nil
}

// check reads back about a hundred of the busy channels, once the log has its full size.
func (l *loader) check(ctx context.Context, s *annalServer) error {
	c, err := s.dial(ctx)
	if err != nil {
		return err
	}
	defer c.close()
	busy := l.size - quietTotal
	for channel := 0; channel < l.channels; channel += max(1, l.channels/100) {
		if err := readBack(ctx, c, l.names[channel], (busy-channel+l.channels-1)/l.channels); err != nil {
			return err
		}
	}
	return nil
}
