package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/annal-project/annal/broker"
)

const (
	// maxLive bounds the live messages that wait to be read. Any more are dropped, and fetched later.
	maxLiveMessages = 16 << 10
	maxLiveBytes    = 64 << 20
	// fetchWindow is how many messages are asked for at once.
	fetchWindow = 16
	// quietCheck is how long a message that was appended here may take to come back by itself.
	quietCheck = 200 * time.Millisecond
)

// follower reads the stream without a consumer, so nothing has to be made again after a
// change of leader. The leader republishes each message once a quorum has it, and whatever
// that misses is fetched by number from the leader. Every node appends at least once a
// second, so a gap soon shows.
type follower struct {
	*Stream
	deliver func(uint64, []byte) error
	next    uint64
	// last is the message before next, once one has been delivered.
	last []byte
}

// Follow implements [broker.Stream].
func (s *Stream) Follow(ctx context.Context, from uint64, deliver func(uint64, []byte) error) error {
	live, err := s.conn.SubscribeSync(s.subject("live"))
	if err == nil {
		err = live.SetPendingLimits(maxLiveMessages, maxLiveBytes)
	}
	if err != nil {
		return err
	}
	defer func() { _ = live.Unsubscribe() }() // fails only with the connection
	f := &follower{Stream: s, deliver: deliver, next: from}
	for err == nil {
		err = f.step(ctx, live)
	}
	return err
}

func (f *follower) step(ctx context.Context, live *nats.Subscription) error {
	quiet, cancel := context.WithTimeout(ctx, quietCheck)
	defer cancel()
	m, err := live.NextMsgWithContext(quiet)
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, nats.ErrSlowConsumer):
		return f.fetchThrough(ctx, f.acked.Load())
	case err != nil:
		return fmt.Errorf("read from NATS: %w", err)
	}
	seq, _ := strconv.ParseUint(m.Header.Get(jetstream.SequenceHeader), 10, 64) // anything else is not the stream's
	if seq < f.next {
		return nil
	}
	if err := f.fetchThrough(ctx, seq-1); err != nil {
		return err
	}
	return f.pass(m.Data)
}

func (f *follower) pass(message []byte) error {
	f.next, f.last = f.next+1, message
	return f.deliver(f.next-1, message)
}

// fetchThrough fills a gap. Since anything may have happened during one, it first reads the last message again.
func (f *follower) fetchThrough(ctx context.Context, seq uint64) error {
	if seq < f.next {
		return nil
	}
	if f.last != nil {
		again, err := f.fetch(ctx, f.next-1)
		if err == nil && !bytes.Equal(again, f.last) {
			return fmt.Errorf("%w: message %d of the stream is no longer the one that this node applied", broker.ErrDisagrees, f.next-1)
		}
		if err != nil && !errors.Is(err, broker.ErrBehind) {
			return err
		}
	}
	for f.next <= seq {
		count := min(seq-f.next+1, fetchWindow)
		messages, errs := make([][]byte, count), make([]error, count)
		var fetching sync.WaitGroup
		for i := range count {
			fetching.Go(func() { messages[i], errs[i] = f.fetch(ctx, f.next+i) })
		}
		fetching.Wait()
		for i, err := range errs {
			if err == nil {
				err = f.pass(messages[i])
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// fetch is for a message that is known to have been stored. A server that has just lost
// the lead may not have it, so its absence has to last.
func (f *follower) fetch(ctx context.Context, seq uint64) (message []byte, err error) {
	var absentSince time.Time
	err = f.persist(ctx, "", func(ctx context.Context) (final bool, err error) {
		m, err := f.stream.GetMsg(ctx, seq)
		if err == nil {
			message = m.Data
		}
		if !errors.Is(err, jetstream.ErrMsgNotFound) {
			return false, err
		}
		stream, infoErr := f.js.Stream(ctx, f.cfg.Stream)
		if infoErr != nil {
			return false, infoErr
		}
		state := stream.CachedInfo().State
		if seq < state.FirstSeq {
			return true, fmt.Errorf("%w: it needs message %d, and the stream begins at %d", broker.ErrBehind, seq, state.FirstSeq)
		}
		if absentSince.IsZero() {
			absentSince = time.Now()
		}
		return time.Since(absentSince) > lostAfter, fmt.Errorf("%w: the stream has lost message %d, and ends at %d", broker.ErrDisagrees, seq, state.LastSeq)
	})
	return message, err
}
