package transfer

import (
	"bytes"
	"encoding/json"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/human"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
)

// An import keeps what a line said of itself in metadata keys with this prefix.
const (
	originalPrefix = "original_"
	originalAuthor = originalPrefix + "author"
	originalTime   = originalPrefix + "time"
	originalID     = originalPrefix + "id"
)

const timeLayout = "2006-01-02T15:04:05.000Z"

// Origin returns what an imported message says of its author and time, or "". Any publisher can claim these.
func Origin(m client.Message) (author, when string) {
	return Plain(replay.Member(m.Metadata, originalAuthor)), readableTime(Plain(replay.Member(m.Metadata, originalTime)))
}

// State is "erased", "deleted", "edited" or "".
func State(m client.Message) string {
	switch {
	case m.Erased():
		return "erased"
	case m.Deleted():
		return "deleted"
	case !m.EditedAt().IsZero():
		return "edited"
	}
	return ""
}

// Plain returns a JSON string's text, and any other value as compact JSON.
func Plain(value []byte) string {
	if len(value) == 0 {
		return ""
	}
	if text, err := mtw.String(value); err == nil {
		return text
	}
	return string(compact(value))
}

// compact drops the white space of JSON, leaving its numbers, escapes and key order alone.
func compact(value []byte) []byte {
	var b bytes.Buffer
	if json.Compact(&b, value) != nil {
		return value
	}
	return b.Bytes()
}

// readableTime respells a time in UTC, if it is RFC 3339 or a Unix time from 1973 to 2286 in
// seconds, milliseconds, microseconds or nanoseconds, whose ranges do not overlap.
func readableTime(text string) string {
	if n, err := strconv.ParseFloat(text, 64); err == nil {
		for perSecond := 1.0; perSecond <= 1e9; perSecond *= 1000 {
			if seconds := n / perSecond; seconds >= 1e8 && seconds < 1e10 {
				return time.Unix(int64(math.Floor(seconds)), 0).UTC().Format(time.RFC3339)
			}
		}
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z0700"} {
		if t, err := time.Parse(layout, strings.Replace(text, " ", "T", 1)); err == nil {
			return t.UTC().Format(time.RFC3339)
		}
	}
	return text
}

func isULID(text string) bool {
	_, err := human.ParseULID(text)
	return err == nil
}
