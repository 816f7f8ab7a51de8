package cli

import (
	"fmt"
	"strings"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/transfer"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
)

func (o *output) message(m client.Message, withChannel bool) error {
	if o.json {
		return o.raw(m.Raw)
	}
	place := fmt.Sprintf("#%d", m.Seq)
	if withChannel {
		place = m.Channel + " " + place
	}
	return o.line(formatTime(m.Time), m.ID, place, describeMessage(m))
}

// describeMessage says who did what. Remarks come before the colon, apart from the message's text.
func describeMessage(m client.Message) string {
	if strings.HasPrefix(m.Channel, store.RunPrefix) {
		what, content := describeRunRecord(m)
		return withContent(m.Sender+" "+what, content)
	}
	who := m.Sender
	var remarks []string
	if author, when := transfer.Origin(m); author != "" || when != "" {
		origin := "imported"
		if author != "" {
			origin += fmt.Sprintf(", by %q", author)
		}
		if when != "" {
			origin += ", at " + when
		}
		remarks = append(remarks, origin)
	}
	run := metadataText(m, "run")
	isAnswer := run != "" && strings.HasPrefix(m.Sender, "_") // only the server has such names
	if isAnswer {
		remarks = append(remarks, "run "+run+" "+metadataText(m, "state"))
	}
	switch {
	case m.Event == "delete":
		return fmt.Sprintf("%s deleted #%d", who, m.TargetSeq())
	case m.Event == "edit" && isAnswer:
		who += fmt.Sprintf(" finished #%d", m.TargetSeq())
	case m.Event == "edit":
		who += fmt.Sprintf(" edited #%d", m.TargetSeq())
	}
	if state := transfer.State(m); state != "" && !isAnswer {
		remarks = append(remarks, state)
	}
	if len(remarks) > 0 {
		who += " (" + strings.Join(remarks, "; ") + ")"
	}
	return withContent(who, formatPayload(m.Payload))
}

func withContent(label, content string) string {
	if content == "" {
		return label
	}
	return label + ": " + content
}

func metadataText(m client.Message, key string) string { return memberText(m.Metadata, key) }

// memberText returns a member of a JSON object: a string as its text, and anything else as JSON.
func memberText(object []byte, keys ...string) string {
	return transfer.Plain(replay.Member(object, keys...))
}
