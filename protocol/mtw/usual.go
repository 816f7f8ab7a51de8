package mtw

// decodeUsual reads an envelope that is laid out as nearly all are: compact, with plain
// strings, and its keys in the order of [Envelope.AppendJSON]. Matching that layout takes
// half the time of parsing it. For anything else, valid or not, it returns false.
func decodeUsual(data []byte, e *Envelope) bool {
	u := usual{scanner: scanner{data: data}}
	if !u.take(`{"id":"`) {
		return false
	}
	id := u.plain()
	if !u.take(`","type":"`) {
		return false
	}
	typeName := u.plain()
	var channel, refID, metadata []byte
	if u.take(`","channel":"`) {
		channel = u.plain()
	}
	if u.take(`","ref_id":"`) {
		refID = u.plain()
	}
	payload, ok := u.payload()
	if ok && u.take(`,"metadata":`) {
		metadata = u.value()
		ok = len(metadata) > 0 && metadata[0] == '{'
	}
	var timestamp int64
	if ok && u.take(`,"timestamp":`) {
		n, isUint := parseUint(u.value())
		timestamp, ok = int64(n), isUint && int64(n) >= 0
	}
	messageType := knownType(typeName)
	if !ok || messageType == "" || !u.take("}") || u.at != len(data) {
		return false
	}
	if string(channel) != e.Channel {
		e.Channel = string(channel)
	}
	e.ID, e.Type, e.RefID, e.Subscription = string(id), messageType, string(refID), ""
	e.Payload, e.Metadata, e.Timestamp = payload, metadata, timestamp
	return true
}

type usual struct {
	scanner
	at int
}

func (u *usual) take(literal string) bool {
	end := u.at + len(literal)
	if end > len(u.data) || string(u.data[u.at:end]) != literal {
		return false
	}
	u.at = end
	return true
}

// plain stops at anything but printable ASCII, so that the literal which should follow is missing.
func (u *usual) plain() []byte {
	start := u.at
	u.at = skipPlain(u.data, start)
	return u.data[start:u.at]
}

// value returns nil if there is no valid one.
func (u *usual) value() []byte {
	start, end := u.at, u.scanner.value(u.at, MaxDepth)
	if end == failed {
		return nil
	}
	u.at = end
	return u.data[start:end:end]
}

func (u *usual) payload() (p Payload, ok bool) {
	switch {
	case u.take(`","payload":{"kind":"Json","data":`):
		p = Payload{KindJSON, u.value()}
		ok = p.Data != nil
	case u.take(`","payload":{"kind":"Text","data":`):
		if raw := u.value(); len(raw) > 0 && raw[0] == '"' {
			text, err := unquote(raw)
			p, ok = Payload{KindText, text}, err == nil
		}
	}
	return p, ok && u.take("}")
}
