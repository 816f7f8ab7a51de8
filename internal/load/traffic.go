package load

import (
	"bytes"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/annal-project/annal/client"
)

// A payload is {"n":NUMBER,"t":NANOSECONDS,"pad":"xx…"}, padded to the workload's size.
var padding = bytes.Repeat([]byte{'x'}, 4096)

func appendPayload(dst []byte, n int, sentAt time.Duration, size int) []byte {
	dst = strconv.AppendInt(append(dst, `{"n":`...), int64(n), 10)
	dst = strconv.AppendInt(append(dst, `,"t":`...), int64(sentAt), 10)
	dst = append(dst, `,"pad":"`...)
	for missing := size - len(dst) - 2; missing > 0; missing -= len(padding) {
		dst = append(dst, padding[:min(missing, len(padding))]...)
	}
	return append(dst, `"}`...)
}

// publish sends messages 1 to count in batches, and returns the time from each to its ack.
func (r *run) publish(ctx context.Context, c *client.Client, channel string, count int) ([]time.Duration, error) {
	latencies := make([]time.Duration, count) // a message's sending time, until it is answered
	pending := make([]*client.Pending, r.InFlight)
	var buffer []byte
	payload := func(i int) client.Payload {
		latencies[i] = time.Since(r.epoch)
		buffer = appendPayload(buffer[:0], i+1, latencies[i], int(r.Size))
		return client.JSON(buffer)
	}
	for first := 0; first < count; first += r.InFlight {
		end := min(first+r.InFlight, count)
		var err error
		for i := first; i < end && r.InFlight > 1; i++ {
			if pending[i-first], err = c.PublishAsync(ctx, channel, payload(i)); err != nil {
				return nil, fmt.Errorf("publish message %d to %s: %w", i+1, channel, err)
			}
			r.progress()
		}
		for i := first; i < end; i++ {
			if r.InFlight == 1 {
				_, err = c.Publish(ctx, channel, payload(i))
			} else {
				_, err = pending[i-first].Wait(ctx)
			}
			if err != nil {
				return nil, fmt.Errorf("publish message %d to %s: %w", i+1, channel, err)
			}
			latencies[i] = time.Since(r.epoch) - latencies[i]
			r.progress()
		}
	}
	return latencies, nil
}

func (r *run) readBack(ctx context.Context, c *client.Client, channel string, count int) error {
	sub, err := c.Subscribe(ctx, channel, client.SubscribeOptions{FromStart: true})
	if err != nil {
		return err
	}
	return r.receive(ctx, sub, count, func(time.Duration) {})
}

// receive expects messages 1 to count, byte for byte, and passes on when each was sent.
func (r *run) receive(ctx context.Context, sub *client.Subscription, count int, arrived func(sentAt time.Duration)) error {
	var want []byte
	for n := 1; n <= count; n++ {
		m, err := sub.Next(ctx)
		if err != nil {
			return fmt.Errorf("message %d of %d did not arrive: %w", n, count, err)
		}
		if m.Event != "" {
			return fmt.Errorf("%s: a %s notice came instead of message %d", m.Channel, m.Event, n)
		}
		_, rest, _ := bytes.Cut(m.Payload.Data, []byte(`"t":`))
		digits, _, _ := bytes.Cut(rest, []byte(","))
		sentAt, _ := strconv.ParseInt(string(digits), 10, 64) // the comparison catches a failure
		want = appendPayload(want[:0], n, time.Duration(sentAt), int(r.Size))
		if m.Seq != uint64(n) || !bytes.Equal(m.Payload.Data, want) {
			return fmt.Errorf("%s: expected message %d, but got #%d: %.60q", m.Channel, n, m.Seq, m.Payload.Data)
		}
		arrived(time.Duration(sentAt))
		r.progress()
	}
	return nil
}
