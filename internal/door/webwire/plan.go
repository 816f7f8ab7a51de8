package webwire

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/protocol/webwire"
	"github.com/annal-project/annal/replay"
)

// shape says how a frame is made. The words are stored in ledgers, and frozen.
type shape string

const (
	shapeResult  shape = "result"  // Ok, with Value
	shapeRefusal shape = "refusal" // Err, with Status and Reason
	shapeError   shape = "error"   // the code in Name, with Reason
	shapePage    shape = "page"    // Records, with Value as the rest of the page
	shapeAnswer  shape = "answer"  // Records is the end of a run
	shapeNotice  shape = "notice"  // the method of annal.Peer in Name, with Value
	shapePush    shape = "push"    // Records is a message for the subscription in Name
	shapeTask    shape = "task"    // Records is a request for the service in Name
)

const (
	// peerService is what a peer implements to hear from the server.
	peerService = "annal.Peer."
	// maxRecalled is more than any page began as, but edits may have grown its messages since.
	maxRecalled = 32 << 20
	maxCause    = 1 << 10
)

// plan is what it takes to make a frame again. It is stored where no erasure reaches, so it
// refers to content and never holds any.
type plan struct {
	Shape   shape           `json:"s"`
	Request uint64          `json:"q,omitempty"`
	Name    string          `json:"n,omitempty"`
	Value   json.RawMessage `json:"v,omitempty"`
	Status  int             `json:"c,omitempty"`
	Reason  string          `json:"w,omitempty"`
	Records []ulid.ULID     `json:"r,omitempty"`
}

func (p plan) weight() uint64 { return uint64(max(len(p.Records), 1)) }

// filling is the part of a frame that is not stored.
type filling struct {
	messages []*broker.Message
	// cause explains a refusal, and may quote what was refused.
	cause string
	// overgrown says that a page's messages no longer fit one.
	overgrown bool
}

// causeOf cuts a refusal's text short, so that waiting answers hold little whatever they quote.
func causeOf(refusal *broker.Error) filling {
	return filling{cause: strings.Clone(strings.ToValidUTF8(refusal.Message[:min(len(refusal.Message), maxCause)], ""))}
}

func marshal(value any) []byte {
	data, _ := door.Marshal(value) // plain types, and JSON that was checked on its way in
	return data
}

// failed plans an error response.
func failed(request uint64, code webwire.Code, err error) (plan, filling) {
	refusal := broker.AsError(err)
	return plan{Shape: shapeError, Request: request, Name: string(code), Reason: refusal.Reason}, causeOf(refusal)
}

// refused plans the answer of a method of ours that did not succeed.
func refused(request uint64, err error) (plan, filling) {
	switch refusal := broker.AsError(err); {
	case isFailure(err):
		return failed(request, webwire.InternalError, err)
	case refusal.Code == http.StatusBadRequest, broker.TooLarge.Is(err):
		return failed(request, webwire.ValidationError, err)
	default:
		return plan{Shape: shapeRefusal, Request: request, Status: refusal.Code, Reason: refusal.Reason}, causeOf(refusal)
	}
}

// recall reads a frame's content again. What has expired or may no longer be read is left out.
func (p plan) recall(session *broker.Session) (f filling, err error) {
	size := 0
	for _, id := range p.Records {
		if m, err := session.Recall(id); err == nil {
			f.messages, size = append(f.messages, m), size+len(m.Payload.Data)+len(m.Metadata)
		} else if !broker.NotFound.Is(err) {
			return f, err
		}
		if size > maxRecalled {
			return filling{overgrown: true}, nil
		}
	}
	return f, nil
}

// frame makes a frame, but for its id.
func (p plan) frame(session *broker.Session, f filling) webwire.Frame {
	switch p.Shape {
	case shapeResult:
		return response(p.Request, marshal(map[string]any{"Ok": p.Value}))
	case shapeRefusal:
		return response(p.Request, marshal(map[string]any{"Err": broker.Error{Code: p.Status, Reason: p.Reason, Message: cmp.Or(f.cause, p.Reason)}}))
	case shapeError:
		return errorResponse(p.Request, webwire.Code(p.Name), p.Reason, f.cause)
	case shapeNotice:
		return notification(p.Name, p.Value)
	case shapePage:
		if f.overgrown {
			return errorResponse(p.Request, webwire.InternalError, string(broker.TooLarge), "edits have made this page too large; ask again")
		}
		messages := make([]message, len(f.messages))
		for i, m := range f.messages {
			messages[i] = messageOf(m)
		}
		page := mtw.AppendMember(append([]byte(nil), p.Value...), []byte("messages"), marshal(messages))
		return response(p.Request, append(append([]byte(`{"Ok":`), page...), '}'))
	}
	switch gone := len(f.messages) == 0; {
	case p.Shape == shapeAnswer && (gone || f.messages[0].Deleted):
		return errorResponse(p.Request, webwire.InternalError, string(broker.NotFound), "the answer has expired or was erased")
	case p.Shape == shapeAnswer:
		return answerOf(session, p.Request, f.messages[0])
	case gone || p.Shape == shapeTask && f.messages[0].Deleted: // its id must still be used
		return notification("withheld", marshal(map[string]any{"id": p.Records[0]}))
	case p.Shape == shapeTask:
		return requestOf(p.Name, f.messages[0])
	}
	return notification("message", marshal(delivery{p.Name, messageOf(f.messages[0])}))
}

func response(request uint64, data []byte) webwire.Frame {
	return webwire.Frame{Type: webwire.Response, RequestID: request, Data: data}
}

func errorResponse(request uint64, code webwire.Code, reason, cause string) webwire.Frame {
	if reason != "" && cause != "" {
		reason += ": "
	}
	return webwire.Frame{Type: webwire.ErrorResponse, RequestID: request, Data: webwire.ErrorData(code, reason+cause)}
}

func notification(method string, data []byte) webwire.Frame {
	return webwire.Frame{Type: webwire.Notification, Method: peerService + method, Data: data}
}

type delivery struct {
	Subscription string  `json:"subscription"`
	Message      message `json:"message"`
}

// message is the IDL's Message. The IDL has no type for arbitrary JSON, so that travels as a string.
type message struct {
	ID       ulid.ULID         `json:"id"`
	Kind     mtw.Type          `json:"kind"`
	Channel  string            `json:"channel"`
	Seq      uint64            `json:"seq"`
	Sender   string            `json:"sender"`
	Payload  map[string]string `json:"payload,omitempty"`
	Metadata string            `json:"metadata"`
}

func messageOf(m *broker.Message) message {
	out := message{ID: m.ID, Kind: m.Type(), Channel: m.Channel, Seq: m.Seq, Sender: m.Principal}
	out.Metadata = string(replay.Member(m.AppendEnvelope(nil), "metadata"))
	switch p := m.Delivered(); p.Kind {
	case mtw.KindNone:
	case mtw.KindBinary:
		out.Payload = map[string]string{p.Kind.String(): base64.StdEncoding.EncodeToString(p.Data)}
	default:
		out.Payload = map[string]string{p.Kind.String(): string(p.Data)}
	}
	return out
}
