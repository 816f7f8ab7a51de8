package broker

import (
	"bytes"
	"context"
	"unicode/utf8"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	// maxTokenLen bounds a client's message id and an idempotency key.
	maxTokenLen = 256
	// envelopeReserve covers what a delivery, or a response that holds one, adds to a payload and its metadata,
	// with every name at its longest and escaped.
	envelopeReserve = 16 << 10
)

// Publish is a message to store. The broker copies what it keeps.
type Publish struct {
	Channel string
	Payload mtw.Payload
	// Metadata is a JSON object, or empty.
	Metadata []byte
	// ClientID is the publisher's own id for the message.
	ClientID string

	// ExpectedSeq, if set, must be the seq of the channel's last record, or 0 if it has none.
	ExpectedSeq *uint64

	// IdempotencyKey makes a repeat within 24 hours a duplicate.
	IdempotencyKey string
	// Producer names a sender whose ProducerSeq rises with each message.
	Producer    string
	ProducerSeq uint64

	// UnsafeValidated skips the check of Payload and Metadata, for those that
	// [mtw.Decode] produced. Invalid JSON in the log would break its readers.
	UnsafeValidated bool
}

// Publish stores a message and returns once it is durable. If ctx ends first, the
// outcome is unknown.
func (s *Session) Publish(ctx context.Context, p Publish) (Receipt, error) {
	return await(ctx, func(done func(Receipt, error)) { s.PublishAsync(p, done) })
}

// PublishAsync queues a message, waiting only while the queue is full. Messages
// from one goroutine keep their order. done is called exactly once, perhaps from
// the commit loop, and must not block.
func (s *Session) PublishAsync(p Publish, done func(Receipt, error)) {
	s.submitMessage(store.KindPublish, &p, store.MessageArgs{}, done)
}

func (s *Session) submitMessage(kind wal.Kind, p *Publish, args store.MessageArgs, done func(Receipt, error)) {
	var c *command
	principal, err := s.admit(1)
	if err == nil {
		c, err = s.messageCommand(principal, kind, p, args)
	}
	if err != nil {
		done(Receipt{}, s.Refuse(store.KindNames[kind], p.Channel, err))
		return
	}
	s.submit(c, done)
}

func (s *Session) messageCommand(principal *Principal, kind wal.Kind, p *Publish, args store.MessageArgs) (*command, error) {
	if err := principal.checkWrite(p.Channel); err != nil {
		return nil, err
	}
	c, err := s.contentCommand(kind, p)
	if err != nil {
		return nil, err
	}
	args.Size, args.MarksRead = uint64(len(p.Payload.Data)), kind == store.KindPublish && principal.isPerson()
	c.record.Args, c.byAdmin, c.expectedSeq = args.Append(c.args[:0]), principal.Admin, p.ExpectedSeq
	return c, nil
}

// contentCommand makes a command with p's body and its means of deduplication.
func (s *Session) contentCommand(kind wal.Kind, p *Publish) (*command, error) {
	content, err := s.content(p, store.IsRunKind(kind))
	if err != nil {
		return nil, err
	}
	c := s.command(kind, p.Channel)
	if len(p.IdempotencyKey) > maxTokenLen {
		return nil, BadRequest.Errorf("the idempotency key is longer than %d bytes", maxTokenLen)
	}
	if p.IdempotencyKey != "" {
		c.record.Key = keyDigest(c.record.Principal, p.IdempotencyKey)
	}
	if c.inSequence = p.Producer != "" || s.keepsOrder.Load(); p.ProducerSeq > 0 {
		if err := s.useProducer(p.Producer); err != nil {
			return nil, err
		}
		c.record.Source, c.record.SourceSeq = p.Producer, p.ProducerSeq
	}
	c.setBody(content.EncodeInto(c.record.Body))
	return c, nil
}

func (s *Session) content(p *Publish, ofRun bool) (replay.Content, error) {
	content := replay.Content{ClientID: p.ClientID, Payload: p.Payload}
	size := len(p.Payload.Data) + len(p.Metadata)
	if limit := s.broker.opts.MaxMessageSize; size > limit {
		return content, TooLarge.Errorf("the message is %d bytes and the limit is %d", size, limit)
	}
	if len(p.ClientID) > maxTokenLen {
		return content, BadRequest.Errorf("the message id is longer than %d bytes", maxTokenLen)
	}
	if !p.UnsafeValidated {
		if err := validateContent(p); err != nil {
			return content, AsError(err)
		}
	}
	content.Metadata = s.publicMetadata(p.Metadata, ofRun)
	// Whatever is accepted must fit a frame when delivered. Escaping grows text
	// at most sixfold, so small messages need no measuring.
	if limit := mtw.MaxFrameBody - envelopeReserve; 6*size > limit {
		if encoded := p.Payload.EncodedLen() + len(content.Metadata); encoded > limit {
			return content, TooLarge.Errorf("the message would be %d bytes as delivered, in JSON, and the limit is %d", encoded, limit)
		}
	}
	return content, nil
}

func validateContent(p *Publish) error {
	if err := p.Payload.Validate(); err != nil {
		return err
	}
	if !utf8.ValidString(p.ClientID) {
		return BadRequest.Errorf("the message id is not valid UTF-8")
	}
	if len(p.Metadata) == 0 {
		return nil
	}
	if err := mtw.ValidateJSON(p.Metadata); err != nil {
		return BadRequest.Errorf("metadata: %v", err)
	}
	if bytes.TrimSpace(p.Metadata)[0] != '{' {
		return BadRequest.Errorf("metadata must be a JSON object")
	}
	return nil
}

// publicMetadata drops what a publisher may not set and what must not be stored.
func (s *Session) publicMetadata(metadata []byte, ofRun bool) (kept []byte) {
	if len(metadata) == 0 {
		return nil
	}
	for key, value := range mtw.Members(metadata) {
		if !replay.ServerMetadata(key) && (!ofRun || !replay.RunMetadata(key)) && string(key) != "auth_token" && !s.isSecret(value) {
			kept = mtw.AppendMember(kept, key, value)
		}
	}
	return kept
}

// isSecret reports whether a JSON value is the peer's first or latest credential.
func (s *Session) isSecret(value []byte) bool {
	is := func(secret *string) bool {
		return secret != nil && *secret != "" && len(value) == len(*secret)+2 && string(value[1:len(value)-1]) == *secret
	}
	return is(&s.peer.Secret) || is(s.secret.Load())
}

func (d *decider) decidePublish(c *command) {
	if c.members != nil {
		d.decideBatch(c)
	} else if seq := d.tx.Channel(c.record.Channel).Seq; !d.repeats(c) && d.expected(c, seq) && d.causeStands(c) {
		c.record.Seq = seq + 1
		d.append(c)
	}
}

func (d *decider) expected(c *command, seq uint64) bool {
	if c.expectedSeq != nil && *c.expectedSeq != seq {
		c.err = SeqConflict.Errorf("%q is at seq %d, not the expected %d", c.record.Channel, seq, *c.expectedSeq)
	}
	return c.err == nil
}
