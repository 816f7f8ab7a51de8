package transfer

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
)

const byteOrderMark = "\uFEFF"

type entryKind int

const (
	message   entryKind = iota
	tombstone           // a message that was deleted before it was exported
	change              // an edit or deletion, whose outcome its message shows
)

// entry is a line of an import.
type entry struct {
	line     int
	kind     entryKind
	channel  string
	payload  client.Payload
	metadata []byte
	// exportedID is the message's ULID, if an export wrote the line.
	exportedID string
	// identity is what makes two lines the same, however they are spelled.
	identity []string
	mark     mark
}

type member struct {
	key   string
	value []byte
}

// object is the members of a JSON object, in order.
type object []member

func parseObject(raw []byte) (o object) {
	for key, value := range mtw.Members(raw) {
		o = append(o, member{string(key), value})
	}
	return o
}

// take removes the first of the named members that is there and not null, and returns its value.
func (o *object) take(names ...string) (name string, value []byte) {
	for _, name := range names {
		i := slices.IndexFunc(*o, func(m member) bool { return strings.EqualFold(m.key, name) && string(m.value) != "null" })
		if i >= 0 {
			value = (*o)[i].value
			*o = slices.Delete(*o, i, i+1)
			return name, value
		}
	}
	return "", nil
}

func (o object) get(key string) []byte {
	if i := slices.IndexFunc(o, func(m member) bool { return m.key == key }); i >= 0 {
		return o[i].value
	}
	return nil
}

// add keeps a value under its key, or under a prefixed one if that is taken or means something to the server.
func (o *object) add(key string, value []byte) {
	reserved := replay.ServerMetadata([]byte(key)) || key == "idempotency_key" || key == "producer_seq" || key == "expected_seq"
	for ; reserved || o.get(key) != nil; reserved = false {
		key = originalPrefix + key
	}
	if value != nil {
		*o = append(*o, member{key, value})
	}
}

func (o object) encode() (raw []byte) {
	for _, m := range o {
		raw = mtw.AppendMember(raw, []byte(m.key), m.value)
	}
	return raw
}

// maxFields bounds the members of a line and of its metadata, which are searched one by one.
const maxFields = 1000

// parseEntry reads a line. target, if given, replaces the line's channel.
func parseEntry(text []byte, target string) (e entry, err error) {
	if err := checkObject(text); err != nil {
		return e, err
	}
	fields := parseObject(text)
	var source string
	if _, channel := fields.take("channel"); channel != nil {
		source = Plain(channel)
		if target == "" && (channel[0] == '{' || channel[0] == '[') {
			return e, errors.New(`"channel" must be a string`)
		}
	}
	if e.channel = cmp.Or(target, source); e.channel == "" {
		return e, errors.New(`it has no "channel"; add one, or name one for every line with --channel`)
	}
	if err := CheckTarget(e.channel); err != nil {
		return e, err
	}
	_, raw := fields.take("metadata")
	if raw != nil && raw[0] != '{' {
		return e, errors.New(`"metadata" must be a JSON object`)
	}
	metadata := parseObject(raw)
	if len(fields) > maxFields || len(metadata) > maxFields {
		return e, fmt.Errorf("it has more than %d fields", maxFields)
	}
	if fields.get("type") != nil && metadata.get("seq") != nil && metadata.get("sender") != nil && isULID(Plain(fields.get("id"))) {
		err = e.readExported(fields, metadata)
	} else {
		err = e.readPlain(fields, metadata, source)
	}
	if err == nil && e.metadata != nil {
		err = mtw.ValidateJSON(e.metadata)
	}
	return e, cmp.Or(err, e.payload.Validate())
}

func checkObject(text []byte) error {
	switch {
	case !utf8.Valid(text):
		return errors.New("the text is not valid UTF-8; save the file as UTF-8")
	case text[0] == '[':
		return errors.New("this is a JSON array, and each line must be one object; convert it with: jq -c '.[]'")
	case text[0] != '{':
		return fmt.Errorf("each line must be a JSON object, and this one begins %.30q", text)
	case !json.Valid(text):
		err := json.Unmarshal(text, new(json.RawMessage))
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok && text[len(text)-1] == '}' {
			return fmt.Errorf("not valid JSON at character %d: %w", utf8.RuneCount(text[:syntax.Offset]), err)
		}
		return fmt.Errorf("not valid JSON: %w; each line must be one whole object", err)
	}
	return nil
}

// CheckTarget says why an import cannot store messages in a channel.
func CheckTarget(channel string) error {
	if strings.HasPrefix(channel, "_") || isLedger(channel) {
		return fmt.Errorf("the channel %q is Annal's own; name another with --channel", channel)
	}
	return mtw.ValidateChannel(channel)
}

func (e *entry) readExported(fields, metadata object) error {
	e.exportedID = strings.ToUpper(Plain(fields.get("id")))
	e.identity = []string{"exported", e.exportedID}
	switch {
	case metadata.get("change") != nil:
		e.kind = change
		return nil
	case string(metadata.get("deleted")) == "true":
		e.kind = tombstone
		return nil
	}
	if err := e.payload.UnmarshalJSON(fields.get("payload")); err != nil {
		return fmt.Errorf(`"payload": %w`, err)
	}
	var kept object
	for _, m := range metadata {
		if !replay.ServerMetadata([]byte(m.key)) {
			kept.add(m.key, m.value)
		}
	}
	var when []byte
	if milliseconds, err := mtw.Uint(fields.get("timestamp")); err == nil {
		when = mtw.AppendString(nil, time.UnixMilli(int64(milliseconds)).UTC().Format(timeLayout))
	}
	// A message that was imported once before keeps its first origin.
	for _, m := range (object{{originalAuthor, metadata.get("sender")}, {originalTime, when}, {originalID, fields.get("id")}}) {
		if kept.get(m.key) == nil {
			kept.add(m.key, m.value)
		}
	}
	e.metadata = kept.encode()
	return nil
}

// readPlain loses nothing: a field that it has no use for becomes metadata.
func (e *entry) readPlain(fields, metadata object, source string) error {
	_, author := fields.take("author", "sender", "user")
	_, when := fields.take("time", "timestamp")
	_, id := fields.take("id")
	name, content := fields.take("payload", "text", "data")
	if string(fields.get("deleted")) == "true" {
		e.kind = tombstone
	} else if err := e.readContent(name, content); err != nil {
		return err
	}
	var kept object
	for _, m := range slices.Concat(object{{originalAuthor, author}, {originalTime, when}, {originalID, id}}, metadata, fields) {
		kept.add(m.key, m.value)
	}
	e.metadata = kept.encode()

	// An id alone is not enough: two files may each count from 1.
	if e.identity = []string{"plain", source, Plain(id), Plain(when), Plain(author)}; id != nil && when != nil {
		return nil
	}
	data := string(e.payload.Data)
	if e.payload.Kind == mtw.KindJSON {
		data = canonical(e.payload.Data)
	}
	e.identity = append(e.identity, e.payload.Kind.String(), data, canonical(metadata.encode()), canonical(fields.encode()))
	return nil
}

func (e *entry) readContent(name string, value []byte) error {
	switch {
	case value == nil:
		return errors.New(`it has no "text", "data" or "payload" other than null; to store each line as it is, use: annal pub CHANNEL --kind json`)
	case name == "payload" && isWirePayload(value):
		if err := e.payload.UnmarshalJSON(value); err != nil {
			return fmt.Errorf(`"payload": %w`, err)
		}
	case name == "text" || name == "payload" && value[0] == '"':
		text, err := mtw.String(value)
		if err != nil {
			return fmt.Errorf(`%q: %w; other JSON goes in "data"`, name, err)
		}
		e.payload = client.Text(text)
	default:
		e.payload = client.JSON(value)
	}
	return nil
}

func isWirePayload(value []byte) bool {
	if value[0] != '{' {
		return false
	}
	o := parseObject(value)
	return slices.Contains([]string{"None", "Text", "Json", "Binary"}, Plain(o.get("kind"))) &&
		!slices.ContainsFunc(o, func(m member) bool { return m.key != "kind" && m.key != "data" })
}
