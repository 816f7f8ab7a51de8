package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/annal-project/annal/broker"
)

const (
	// maxMessage leaves room, under the default max_payload, for the base64 in which a message is fetched.
	maxMessage = 512 << 10
	// A server that has failed to append for this long is left for another, since it may be the one that is cut off.
	switchAfter = 3 * time.Second
	// A stream is taken to be lost once NATS has denied knowing it for this long.
	lostAfter = 10 * time.Second

	codeReplicasNotSupported jetstream.ErrorCode = 10074
)

// subject names one of the cluster's subjects.
func (s *Stream) subject(name string) string { return "annal." + s.cfg.Stream + "." + name }

func (s *Stream) wanted() jetstream.StreamConfig {
	return jetstream.StreamConfig{
		Name: s.cfg.Stream, Description: "The order of an Annal cluster's commands. Annal trims it.",
		Subjects: []string{s.subject("log")}, RePublish: &jetstream.RePublish{Source: s.subject("log"), Destination: s.subject("live")},
		Storage: jetstream.FileStorage, Replicas: s.cfg.Replicas, Discard: jetstream.DiscardNew, DenyDelete: true,
	}
}

// checkConfig refuses a stream that could drop or change messages by itself.
func (s *Stream) checkConfig(got jetstream.StreamConfig) error {
	want, fault := s.wanted(), ""
	switch {
	case !slices.Equal(got.Subjects, want.Subjects) || got.RePublish == nil || *got.RePublish != *want.RePublish:
		fault = "was not made by Annal; choose another name with cluster.stream"
	case got.Storage != want.Storage || got.PersistMode == jetstream.AsyncPersistMode:
		fault = "does not write its messages to disk before it confirms them"
	case got.Retention != jetstream.LimitsPolicy || got.MaxAge > 0 || got.MaxMsgsPerSubject > 0 || got.Discard != want.Discard && (got.MaxMsgs > 0 || got.MaxBytes > 0):
		fault = "has limits that would drop messages; only Annal may trim it"
	case got.DenyPurge || got.Sealed || got.MaxMsgSize > 0 && got.MaxMsgSize < maxMessage:
		fault = "may not be purged, or limits the size of messages"
	case got.Replicas < want.Replicas:
		fault = fmt.Sprintf("has %d replicas, and cluster.replicas asks for %d", got.Replicas, want.Replicas)
	default:
		return nil
	}
	return fmt.Errorf("the NATS stream %q %s", got.Name, fault)
}

// Bounds implements [broker.Stream].
func (s *Stream) Bounds(ctx context.Context, create bool) (first, last uint64, err error) {
	err = s.persist(ctx, "waiting for the NATS stream", func(ctx context.Context) (final bool, err error) {
		stream, err := s.js.Stream(ctx, s.cfg.Stream)
		if errors.Is(err, jetstream.ErrStreamNotFound) && create {
			stream, err = s.js.CreateStream(ctx, s.wanted())
		} else if lost := s.checkLost(err); lost != nil {
			return true, lost
		}
		if refusal, ok := errors.AsType[*jetstream.APIError](err); ok && refusal.ErrorCode == codeReplicasNotSupported {
			return true, fmt.Errorf("this NATS server runs alone and cannot keep %d replicas; cluster it, or set cluster.replicas to 1 for a trial", s.cfg.Replicas)
		}
		if errors.Is(err, nats.ErrNoResponders) {
			return false, fmt.Errorf("JetStream does not answer; is it enabled? %w", err)
		}
		if err != nil {
			return errors.Is(err, jetstream.ErrJetStreamNotEnabled) || errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount), err
		}
		info := stream.CachedInfo()
		if info.Cluster != nil && info.Cluster.Leader == "" && info.Config.Replicas > 1 {
			return false, errors.New("the stream has no leader")
		}
		s.stream, first, last = stream, max(info.State.FirstSeq, 1), info.State.LastSeq
		return true, s.checkConfig(info.Config)
	})
	return first, last, err
}

// MaxMessage implements [broker.Stream].
func (s *Stream) MaxMessage() int { return s.maxMessage }

// Append implements [broker.Stream].
func (s *Stream) Append(ctx context.Context, message []byte) (uint64, error) {
	ack, err := s.js.Publish(ctx, s.subject("log"), message, jetstream.WithRetryAttempts(0))
	if err != nil {
		return 0, s.diagnose(err)
	}
	s.trouble.clear()
	for acked := s.acked.Load(); acked < ack.Sequence && !s.acked.CompareAndSwap(acked, ack.Sequence); {
		acked = s.acked.Load()
	}
	return ack.Sequence, nil
}

func (s *Stream) diagnose(failure error) error {
	if errors.Is(failure, context.Canceled) {
		return failure
	}
	if lost := s.lost.Load(); lost != nil {
		return *lost
	}
	// During an election the question goes unanswered, and must not hold up the next append.
	if errors.Is(failure, jetstream.ErrNoStreamResponse) && !s.looking.Swap(true) {
		go s.lookForStream()
	}
	if s.trouble.lasted(&s.trouble.failing, switchAfter) && len(s.cfg.URL) > 1 && s.conn.IsConnected() {
		s.trouble.end(&s.trouble.failing)
		_ = s.conn.ForceReconnect() // fails only once it is closed
	}
	return failure
}

func (s *Stream) lookForStream() {
	defer s.looking.Store(false)
	ctx, cancel := context.WithTimeout(context.Background(), requestTimeout)
	defer cancel()
	_, err := s.js.Stream(ctx, s.cfg.Stream)
	if lost := s.checkLost(err); lost != nil {
		s.lost.Store(&lost)
	}
}

// checkLost is given the outcome of each question about the stream.
func (s *Stream) checkLost(err error) error {
	if err == nil {
		s.trouble.end(&s.trouble.missing)
	}
	if errors.Is(err, jetstream.ErrStreamNotFound) && s.trouble.lasted(&s.trouble.missing, lostAfter) {
		return fmt.Errorf("%w: NATS no longer has the stream %q", broker.ErrDisagrees, s.cfg.Stream)
	}
	return nil
}

// Trim implements [broker.Stream].
func (s *Stream) Trim(ctx context.Context, before uint64) error {
	ctx, cancel := context.WithTimeout(ctx, 5*requestTimeout)
	defer cancel()
	return s.stream.Purge(ctx, jetstream.WithPurgeSequence(before))
}

// trouble holds since when appends have been failing, and the stream has been missing.
type trouble struct {
	mu               sync.Mutex
	failing, missing time.Time
}

func (t *trouble) lasted(since *time.Time, d time.Duration) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if since.IsZero() {
		*since = time.Now()
	}
	return time.Since(*since) >= d
}

func (t *trouble) end(since *time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	*since = time.Time{}
}

func (t *trouble) clear() {
	t.end(&t.failing)
	t.end(&t.missing)
}
