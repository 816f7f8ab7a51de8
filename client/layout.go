package client

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
)

// Nearly all that a busy client reads is receipts and deliveries, which the server lays out in a fixed way. Comparing
// an envelope with that layout takes a fraction of the time of parsing it, and need not look inside the payload, which the
// server checked before storing it. Whatever differs (escapes, a publisher's metadata, Binary) goes to mtw.Decode.

// matchReceipt recognises the ack of a publish.
func matchReceipt(body []byte) (r numberedReceipt, ok bool) {
	l := layout{rest: body}
	l.take(`{"id":"`).plain()
	refID := l.take(`","type":"ack","ref_id":"`).plain()
	id := l.take(`","payload":{"kind":"Json","data":{"id":"`).plain()
	r.receipt.Seq = l.take(`","seq":`).number()
	l.take(`,"duplicate":false}},"metadata":{},"timestamp":`).number()
	if l.take(`}`).broken || len(l.rest) > 0 || len(id) == 0 {
		return r, false
	}
	r.receipt.ID = string(id)
	r.number, ok = publishNumber(string(refID))
	return r, ok
}

// recentNames are those of the last delivery, kept to save copying them again.
type recentNames struct {
	channel, pattern, sender string
	keeper
}

// matchDelivery recognises a Json or plain Text message, fills m with a copy, and names the subscription that it is for.
func matchDelivery(m *Message, body []byte, recent *recentNames) (subscription string, ok bool) {
	l := layout{rest: body}
	id := l.take(`{"id":"`).plain()
	if l.take(`","type":"publish","channel":"`).broken {
		return "", false
	}
	channel := l.plain()
	kind := l.take(`","payload":{"kind":"`).plain()
	l.take(`","data":`)
	dataStart := len(body) - len(l.rest)

	// The rest is matched from the end. No quote in it is escaped, so it cannot be part of a string in the payload.
	var pattern []byte
	if bytes.HasSuffix(l.takeLast(`}`).rest, []byte(`"`)) {
		pattern = l.takeLast(`"`).lastPlain()
		l.takeLast(`,"subscription":"`)
	}
	timestamp := l.lastNumber()
	metadataEnd := dataStart + len(l.takeLast(`,"timestamp":`).rest)
	clientID := l.takeLast(`"}`).lastPlain()
	sender := l.takeLast(`","client_id":"`).lastPlain()
	seq := l.takeLast(`,"sender":"`).lastNumber()
	metadataStart := dataStart + len(l.takeLast(`{"seq":`).rest)
	data := l.takeLast(`},"metadata":`).rest
	dataEnd := dataStart + len(data)

	switch {
	case l.broken || len(data) == 0:
		return "", false
	case string(kind) == "Json":
		m.Payload.Kind = mtw.KindJSON
	case string(kind) == "Text" && len(data) >= 2 && bytes.IndexByte(data, '\\') < 0:
		m.Payload.Kind, dataStart, dataEnd = mtw.KindText, dataStart+1, dataEnd-1
	default:
		return "", false
	}
	raw, ids := recent.keep(body, id, clientID)
	m.ID, m.ClientID = ids[:len(id)], ids[len(id):]
	m.Channel, m.Sender = intern(&recent.channel, channel), intern(&recent.sender, sender)
	m.Seq, m.Time = seq, time.UnixMilli(int64(timestamp))
	m.Raw, m.Payload.Data, m.Metadata = raw, raw[dataStart:dataEnd:dataEnd], raw[metadataStart:metadataEnd:metadataEnd]
	if len(pattern) > 0 {
		return intern(&recent.pattern, pattern), true
	}
	return m.Channel, true
}

// intern returns text as a string, without copying it if it is the same as last time.
func intern(last *string, text []byte) string {
	if *last != string(text) {
		*last = string(text)
	}
	return *last
}

// A layout takes expected pieces off either end of some JSON. Once one is missing it is broken, and has nothing left.
type layout struct {
	rest   []byte
	broken bool
}

func (l *layout) take(literal string) *layout {
	if n := len(literal); n <= len(l.rest) && string(l.rest[:n]) == literal {
		l.rest = l.rest[n:]
	} else {
		*l = layout{broken: true}
	}
	return l
}

func (l *layout) takeLast(literal string) *layout {
	if n := len(l.rest) - len(literal); n >= 0 && string(l.rest[n:]) == literal {
		l.rest = l.rest[:n]
	} else {
		*l = layout{broken: true}
	}
	return l
}

// plain takes the inside of a string. It stops at an escape, so that the literal that should follow is missing.
func (l *layout) plain() []byte {
	const ones, highBits = 0x0101010101010101, 0x8080808080808080
	rest, n := l.rest, 0
	for ; n+8 <= len(rest); n += 8 { // eight bytes at a time: a byte that matches becomes zero, and borrows
		word := binary.LittleEndian.Uint64(rest[n:])
		quotes, escapes := word^ones*'"', word^ones*'\\'
		if marks := ((quotes-ones)&^quotes | (escapes-ones)&^escapes) & highBits; marks != 0 {
			n += bits.TrailingZeros64(marks) / 8
			break
		}
	}
	for n < len(rest) && rest[n] != '"' && rest[n] != '\\' {
		n++
	}
	l.rest = rest[n:]
	return rest[:n]
}

func (l *layout) lastPlain() []byte {
	rest, n := l.rest, len(l.rest)
	for n > 0 && rest[n-1] != '"' && rest[n-1] != '\\' {
		n--
	}
	l.rest = rest[:n]
	return rest[n:]
}

// maxDigits is as many as always fit in an int64.
const maxDigits = 18

func (l *layout) number() (value uint64) {
	rest, n := l.rest, 0
	for ; n < len(rest) && n < maxDigits && rest[n]-'0' <= 9; n++ {
		value = value*10 + uint64(rest[n]-'0')
	}
	l.rest = rest[n:]
	return value
}

func (l *layout) lastNumber() (value uint64) {
	rest, n := l.rest, len(l.rest)
	for unit := uint64(1); n > 0 && len(rest)-n < maxDigits && rest[n-1]-'0' <= 9; unit *= 10 {
		n--
		value += unit * uint64(rest[n]-'0')
	}
	l.rest = rest[:n]
	return value
}
