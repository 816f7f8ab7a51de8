package mist

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mist"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
)

// Forward sends a channel or pattern to a peer. URL may hold a credential, and is never logged.
type Forward struct{ Channel, URL string }

const (
	// skippedChannel lists the messages that a peer will never take. It is not forwarded itself.
	skippedChannel = "mist-forward.skipped"
	forwarderName  = "mist-forward"
	goneWarning    = "some messages are no longer there to forward"

	firstBackoff = 100 * time.Millisecond
	maxBackoff   = 30 * time.Second
	postTimeout  = 30 * time.Second
	// maxDrained is how much of an answer is read, so that its connection can be used again.
	maxDrained = 1 << 20
)

// forwarder sends one message at a time, and moves its durable cursor only past one that
// the peer has taken or that is listed as skipped.
type forwarder struct {
	Forward
	door   *Door
	cursor string
	peer   string // the URL's scheme and host
	client *http.Client
	logger *slog.Logger
	// backoff is the last wait, or zero while the peer is taking messages.
	backoff time.Duration
}

func (d *Door) startForwarding() error {
	var all []*forwarder
	for i, forward := range d.Forwards {
		u, err := url.Parse(forward.URL)
		if err != nil {
			return fmt.Errorf("mist.forward[%d]: the url is not valid", i)
		}
		f := &forwarder{Forward: forward, door: d, peer: u.Scheme + "://" + u.Host}
		f.cursor = mist.DeriveID("forward", f.peer+u.Path) // a new credential keeps the cursor
		if slices.ContainsFunc(all, func(other *forwarder) bool { return other.cursor == f.cursor && other.Channel == f.Channel }) {
			return fmt.Errorf("mist.forward sends %s to the same path on %s twice", f.Channel, f.peer)
		}
		f.logger = d.Logger.With("channel", f.Channel, "peer", f.peer)
		f.client = &http.Client{
			Transport: &http.Transport{IdleConnTimeout: time.Minute}, Timeout: postTimeout,
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		}
		all = append(all, f)
	}
	for _, f := range all {
		d.background.Go(func() { f.run(d.Stopping) })
	}
	return nil
}

// run starts again from the cursor after each failure, so it never sends what was deleted or erased while it waited.
func (f *forwarder) run(ctx context.Context) {
	defer f.client.CloseIdleConnections()
	for {
		err := f.follow(ctx)
		if ctx.Err() != nil {
			return
		}
		if f.door.Broker.Err() != nil {
			f.logger.Error("forwarding has stopped until a restart, since its cursor cannot be stored")
			return
		}
		f.backoff = min(max(2*f.backoff, firstBackoff), maxBackoff)
		f.logger.Warn("could not forward; trying again", "error", err, "within", f.backoff)
		select {
		case <-time.After(f.backoff - rand.N(f.backoff/4)):
		case <-ctx.Done():
			return
		}
	}
}

func (f *forwarder) follow(ctx context.Context) error {
	session, err := f.door.Broker.Attach(broker.Peer{Principal: broker.AgentPrincipal(forwarderName), Door: broker.DoorServer})
	if err != nil {
		return err
	}
	defer session.Close("normal")
	sub, err := session.Subscribe(ctx, broker.Subscribe{Channel: f.Channel, Durable: f.cursor, Since: new(time.UnixMilli(0))})
	for err == nil {
		var delivery broker.Delivery
		delivery, err = sub.Next(ctx)
		for _, notice := range delivery.Notices {
			f.logger.Warn(goneWarning, "event", notice.Event, "in", notice.Channel)
		}
		for _, m := range delivery.Messages {
			if err := f.forward(ctx, session, m); err != nil {
				return err
			}
			sub.Confirm(m.ID, func(error) {}) // one that is lost costs only a repeat
			f.backoff = 0
		}
	}
	return err
}

func (f *forwarder) forward(ctx context.Context, session *broker.Session, m *broker.Message) error {
	// It may have been erased while those before it were being sent.
	switch now, err := session.Recall(m.ID); {
	case broker.NotFound.Is(err):
		f.logger.Warn(goneWarning, "in", m.Channel)
		return nil
	case err != nil:
		return err
	case now.Deleted || now.EditID != m.EditID:
		m = now
	}
	if m.Channel == skippedChannel || m.Deleted && m.Kind != store.KindDelete {
		return nil
	}
	text, err := mist.Stored{
		ID: m.ID.String(), Channel: m.Channel, Time: m.ID.Timestamp(), Payload: m.Payload, Delivery: m.AppendEnvelope(nil), IsChange: m.IsChange(),
	}.Envelope()
	switch {
	case err != nil:
		return f.skip(ctx, session, m, "it cannot be put in an envelope")
	case len(text) > mist.MaxPeerSize:
		return f.skip(ctx, session, m, "it is 1 MiB or more")
	}
	status, stored, err := f.post(ctx, text, f.door.viaOf(m))
	switch {
	case err != nil:
		return err
	case status/100 == 2, status == http.StatusLoopDetected && stored:
		return nil
	case status == http.StatusBadGateway && stored, slices.Contains(refusalsOfMessage, status):
		return f.skip(ctx, session, m, fmt.Sprintf("the peer answered %d", status))
	}
	return fmt.Errorf("the peer answered %d", status)
}

// refusalsOfMessage blame the message. Any other failure would befall the next one too, so skipping would lose them all.
var refusalsOfMessage = []int{http.StatusBadRequest, http.StatusConflict, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity}

// post reports the status, and whether the peer is an Annal server that has the message.
func (f *forwarder) post(ctx context.Context, text []byte, via string) (status int, stored bool, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, f.URL, bytes.NewReader(text))
	var response *http.Response
	if err == nil {
		request.Header = http.Header{"Content-Type": {"application/json"}, viaHeader: {via}, "Prefer": {"wait=0"}}
		response, err = f.client.Do(request)
	}
	if err != nil {
		return 0, false, withoutURL(err)
	}
	defer response.Body.Close()
	_, _ = io.CopyN(io.Discard, response.Body, maxDrained) // the status is the answer
	return response.StatusCode, response.Header.Get(idHeader)+response.Header.Get(duplicateHeader) != "", nil
}

// withoutURL keeps only causes that cannot quote the URL, nor a peer's echo of it.
func withoutURL(err error) error {
	if network, ok := errors.AsType[*net.OpError](err); ok {
		return network
	}
	if certificate, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return certificate
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no answer within %v", postTimeout)
	}
	return errors.New("the connection ended without a valid answer")
}

func (f *forwarder) skip(ctx context.Context, session *broker.Session, m *broker.Message, why string) error {
	f.logger.Warn("skipping a message; see "+skippedChannel, "id", m.ID, "why", why)
	notice, _ := json.Marshal(map[string]any{"channel": m.Channel, "id": m.ID, "peer": f.peer, "why": why}) // strings
	_, err := session.Publish(ctx, broker.Publish{Channel: skippedChannel, Payload: mtw.Payload{Kind: mtw.KindJSON, Data: notice}})
	return err
}
