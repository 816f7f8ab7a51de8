package broker

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// Tags are a hash table kept in the log. A tagged message is followed, in its atomic batch,
// by a pointer in the channel "_tag.<bucket>.<its channel>". The bucket is the first 16 bits
// of the tag's digest and the pointer's body is the next 64.
//
// Buckets bound the number of channels however many tags there are, and keep the tag out of
// the channel's name, which no erasure reaches.
const (
	tagPrefix     = "_tag."
	tagBucketSize = 2
	tagMarkSize   = 8
	// maxTaggedBytes ends a page of tagged messages.
	maxTaggedBytes = 8 << 20
)

func tagPlace(channel, tag string) (bucket string, mark []byte) {
	digest := sha256.Sum256([]byte(tag))
	return tagPrefix + hex.EncodeToString(digest[:tagBucketSize]) + "." + channel, digest[tagBucketSize:][:tagMarkSize]
}

// PublishTaggedAsync is [Session.PublishAsync] for a message that [Session.Tagged] will find.
func (s *Session) PublishTaggedAsync(p Publish, tag string, done func(Receipt, error)) {
	bucket, mark := tagPlace(p.Channel, tag)
	var c *command
	principal, err := s.admit(1)
	if err = cmp.Or(err, checkChannel(bucket)); err == nil {
		c, err = s.messageCommand(principal, store.KindPublish, &p, store.MessageArgs{Following: 1})
	}
	if err == nil && p.ProducerSeq != 0 {
		err = BadRequest.Errorf("a tagged message cannot have a producer's number")
	}
	if err != nil {
		done(Receipt{}, s.Refuse("publish", p.Channel, err))
		return
	}
	pointer := s.command(store.KindPublish, bucket)
	pointer.setBody(replay.Content{Payload: mtw.Payload{Kind: mtw.KindBinary, Data: mark}}.Encode())
	pointer.record.Args = store.MessageArgs{Size: tagMarkSize, Continues: true}.Append(nil)
	c.members = []*command{c, pointer}
	s.submit(c, done)
}

// Tagged returns the first page after a cursor of the channel's messages that were published
// with a tag, as they now stand and less the deleted. It takes the right to read the channel.
func (s *Session) Tagged(channel, tag string, after ulid.ULID) (Page, error) {
	return read(s, channel, details{"action": "tagged"}, func(principal *Principal) (page Page, err error) {
		if err := cmp.Or(principal.checkRead(channel), s.broker.holds(after)); err != nil {
			return page, err
		}
		bucket, mark := tagPlace(channel, tag)
		size := 0
		walkErr := s.broker.reader.Each(bucket, wal.Position(after)+1, store.Newest, func(pointer *Message) bool {
			if !bytes.Equal(pointer.Payload.Data, mark) {
				return true
			}
			var m *Message
			if m, err = s.broker.messageAt(channel, pointer.Position-1); m == nil {
				return err == nil
			}
			if page.HasMore = len(page.Messages) == MaxPageSize || size >= maxTaggedBytes; !page.HasMore {
				page.Messages, size = append(page.Messages, m), size+len(m.Payload.Data)
			}
			return !page.HasMore
		})
		return page, cmp.Or(err, walkErr)
	})
}

// messageAt returns a message as it now stands, or nil if it was deleted or has expired.
func (b *Broker) messageAt(channel string, position uint64) (found *Message, err error) {
	err = b.reader.Each(channel, position-1, position, func(m *Message) bool {
		if !m.Deleted {
			found = m
		}
		return false
	})
	return found, err
}

// trimTags expires the pointers whose messages have expired.
func (m *maintainer) trimTags(ctx context.Context) error {
	var failure firstError
	err := m.reader.AllChannels(tagPrefix+"*", func(bucket string, state store.Channel) error {
		_, channel, _ := strings.Cut(strings.TrimPrefix(bucket, tagPrefix), ".")
		tagged, err := m.index.Channel(channel)
		if err != nil || tagged.TrimmedSeq == 0 {
			return err
		}
		trim, err := m.excess(ctx, bucket, state, RetentionRule{}, tagged.TrimmedPosition()+1)
		if err == nil && trim.Seq > 0 {
			m.session.submit(m.trimCommand(bucket, trim, state.TrimmedSeq), failure.note)
		}
		return err
	})
	if m.session.Settle(); failure.get() != nil {
		return errors.Join(err, failure.get())
	}
	return err
}
