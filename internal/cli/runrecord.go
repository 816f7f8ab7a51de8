package cli

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/transfer"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
)

// step is the part that a record plays in its run.
type step int

const (
	stepOther step = iota
	stepTask
	stepTaken
	stepChunk
	stepToolCall
	stepToolResult
	stepEnd
)

func stepOf(m client.Message) step {
	switch mtw.Type(m.Event) {
	case mtw.TypeAgentTask, mtw.TypeRequest:
		return stepTask
	case mtw.TypeEvent:
		return stepTaken
	case mtw.TypeAgentChunk, mtw.TypeStream:
		return stepChunk
	case mtw.TypeAgentToolCall:
		return stepToolCall
	case mtw.TypeAgentToolResult:
		return stepToolResult
	}
	if metadataText(m, "state") != "" {
		return stepEnd
	}
	return stepOther
}

// chunkText returns what a chunk adds to its run's answer.
func chunkText(p client.Payload) string {
	switch p.Kind {
	case mtw.KindText:
		return string(p.Data)
	case mtw.KindJSON:
		text, _ := mtw.String(replay.Member(p.Data, "text")) // a chunk need not have any
		return text
	}
	return ""
}

// describeRunRecord says what a record's sender did, and with what.
func describeRunRecord(m client.Message) (what, content string) {
	data, content := m.Payload.Data, formatPayload(m.Payload)
	switch stepOf(m) {
	case stepTask:
		what = "asked " + cmp.Or(metadataText(m, "agent"), "a responder")
	case stepTaken:
		what = "took the run"
		if metadataText(m, "restart") == "true" {
			what = "restarted the run"
		} else if metadataText(m, "state") == "queued" {
			what = "gave the run back"
		}
	case stepChunk:
		what, content = "wrote", cmp.Or(chunkText(m.Payload), content)
	case stepToolCall:
		what = fmt.Sprintf("called %s [%s]", memberText(data, "name"), memberText(data, "id"))
		content = memberText(data, "params")
	case stepToolResult:
		what, content = fmt.Sprintf("answered [%s]", memberText(data, "toolCallId")), memberText(data, "content")
		if memberText(data, "isError") == "true" {
			what += " with an error"
		}
	case stepEnd:
		state := metadataText(m, "state")
		if what = "ended the run as " + state; state != "completed" {
			content = cmp.Or(memberText(data, "message"), content)
		}
	default:
		what = "sent " + m.Event
	}
	if state := transfer.State(m); state != "" {
		what = strings.TrimSpace(strings.TrimSuffix(what, "[]")) + " (" + state + ")"
	}
	return what, content
}
