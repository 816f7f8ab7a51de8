package cluster

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/nats-io/nats.go"
)

// A copy passes over plain NATS subjects, and is stored by no server. The taker asks on "copy",
// is answered with a subject of its own, and there asks for one piece after another. An empty
// piece is the end.
const (
	// offerWait is how long a node looks for another that can give it a copy.
	offerWait = 30 * time.Second
	// pieceWait is long, since the giver may first have to finish an erasure or a sweep.
	pieceWait = 5 * time.Minute
	// askWait is how long the giver waits to be asked for the next piece.
	askWait = 30 * time.Second

	failureHeader = "Annal-Failure"
)

// OfferCopies implements [broker.Stream]. It gives one copy at a time.
func (s *Stream) OfferCopies(ctx context.Context, write func(context.Context, io.Writer) error) {
	for ctx.Err() == nil {
		ask, err := s.nextAsk(ctx)
		if err == nil {
			err = s.give(ctx, ask, write)
		}
		if err != nil && ctx.Err() == nil {
			s.logger.Warn("could not give another node a copy of the log", "error", err)
			select {
			case <-time.After(time.Second):
			case <-ctx.Done():
			}
		}
	}
}

// nextAsk listens only while this node is free, so that a busy one is not asked.
func (s *Stream) nextAsk(ctx context.Context) (*nats.Msg, error) {
	asks, err := s.conn.QueueSubscribeSync(s.subject("copy"), "givers")
	if err != nil {
		return nil, err
	}
	defer func() { _ = asks.Unsubscribe() }() // fails only with the connection
	return asks.NextMsgWithContext(ctx)
}

func (s *Stream) give(ctx context.Context, ask *nats.Msg, write func(context.Context, io.Writer) error) error {
	asks, err := s.conn.SubscribeSync(s.conn.NewInbox())
	if err != nil {
		return err
	}
	defer func() { _ = asks.Unsubscribe() }() // fails only with the connection
	if err := ask.Respond([]byte(asks.Subject)); err != nil {
		return err
	}
	g := &giver{ctx: ctx, asks: asks, size: s.maxMessage}
	if err := g.awaitAsk(); err != nil {
		return err
	}
	pieces := bufio.NewWriterSize(g, s.maxMessage)
	if err = write(ctx, pieces); err == nil {
		err = pieces.Flush()
	}
	if g.ask == nil {
		return err
	}
	end := nats.NewMsg("")
	if err != nil {
		end.Header.Set(failureHeader, "failed")
	}
	return errors.Join(err, g.ask.RespondMsg(end))
}

// giver answers each ask with a piece, and then waits for the next.
type giver struct {
	ctx  context.Context
	asks *nats.Subscription
	ask  *nats.Msg
	size int
}

func (g *giver) awaitAsk() (err error) {
	ctx, cancel := context.WithTimeout(g.ctx, askWait)
	defer cancel()
	if g.ask, err = g.asks.NextMsgWithContext(ctx); err != nil {
		return fmt.Errorf("it stopped asking: %w", err)
	}
	return nil
}

func (g *giver) Write(data []byte) (n int, err error) {
	for n < len(data) && err == nil {
		piece := data[n:min(n+g.size, len(data))]
		if err = g.ask.Respond(piece); err == nil {
			n, err = n+len(piece), g.awaitAsk()
		}
	}
	return n, err
}

// FetchCopy implements [broker.Stream].
func (s *Stream) FetchCopy(ctx context.Context, w io.Writer) error {
	var subject string
	giveUp := time.Now().Add(offerWait)
	err := s.persist(ctx, "waiting for another node to copy the log from", func(ctx context.Context) (final bool, err error) {
		offer, err := s.conn.RequestWithContext(ctx, s.subject("copy"), nil)
		if err == nil {
			subject = string(offer.Data)
		}
		return time.Now().After(giveUp), err
	})
	if err != nil {
		return fmt.Errorf("no other node offers one; start a node that has the log, or restore a recent backup: %w", err)
	}
	for {
		piece, err := s.askForPiece(ctx, subject)
		switch {
		case err != nil:
			return fmt.Errorf("the other node stopped sending: %w", err)
		case piece.Header.Get(failureHeader) != "":
			return errors.New("the other node failed to send it; its own log says why")
		case len(piece.Data) == 0:
			return nil
		}
		if _, err := w.Write(piece.Data); err != nil {
			return err
		}
	}
}

func (s *Stream) askForPiece(ctx context.Context, subject string) (*nats.Msg, error) {
	ctx, cancel := context.WithTimeout(ctx, pieceWait)
	defer cancel()
	return s.conn.RequestWithContext(ctx, subject, nil)
}
