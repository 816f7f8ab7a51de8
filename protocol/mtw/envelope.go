package mtw

import "strconv"

// Type says what an envelope asks for or reports.
type Type string

// The envelope types.
const (
	TypeConnect         Type = "connect"
	TypeDisconnect      Type = "disconnect"
	TypePing            Type = "ping"
	TypePong            Type = "pong"
	TypeRequest         Type = "request"
	TypeResponse        Type = "response"
	TypeEvent           Type = "event"
	TypeStream          Type = "stream"
	TypeStreamEnd       Type = "stream_end"
	TypeSubscribe       Type = "subscribe"
	TypeUnsubscribe     Type = "unsubscribe"
	TypePublish         Type = "publish"
	TypeAgentTask       Type = "agent_task"
	TypeAgentChunk      Type = "agent_chunk"
	TypeAgentToolCall   Type = "agent_tool_call"
	TypeAgentToolResult Type = "agent_tool_result"
	TypeAgentComplete   Type = "agent_complete"
	TypeError           Type = "error"
	TypeAck             Type = "ack"
)

// knownTypes is searched in order, so the most frequent come first.
var knownTypes = [...]Type{
	TypePublish, TypeAck, TypeConnect, TypeDisconnect, TypePing, TypePong, TypeRequest, TypeResponse,
	TypeEvent, TypeStream, TypeStreamEnd, TypeSubscribe, TypeUnsubscribe, TypeAgentTask,
	TypeAgentChunk, TypeAgentToolCall, TypeAgentToolResult, TypeAgentComplete, TypeError,
}

// Envelope is one message.
type Envelope struct {
	ID           string
	Type         Type
	Channel      string
	RefID        string // the ID of the message that this one answers
	Subscription string // the pattern for which this copy was delivered
	Payload      Payload
	Metadata     []byte // a raw JSON object, or nil
	Timestamp    int64  // Unix milliseconds
}

// AppendJSON appends the wire form of an envelope whose payload and metadata are valid.
// It leaves out an empty Channel, RefID or Subscription, and nothing else.
func (e *Envelope) AppendJSON(dst []byte) []byte {
	dst = AppendString(append(dst, `{"id":`...), e.ID)
	dst = AppendString(append(dst, `,"type":`...), string(e.Type))
	if e.Channel != "" {
		dst = AppendString(append(dst, `,"channel":`...), e.Channel)
	}
	if e.RefID != "" {
		dst = AppendString(append(dst, `,"ref_id":`...), e.RefID)
	}
	dst = e.Payload.AppendJSON(append(dst, `,"payload":`...))
	if len(e.Metadata) == 0 {
		dst = append(dst, `,"metadata":{}`...)
	} else {
		dst = append(append(dst, `,"metadata":`...), e.Metadata...)
	}
	dst = strconv.AppendInt(append(dst, `,"timestamp":`...), e.Timestamp, 10)
	if e.Subscription != "" {
		dst = AppendString(append(dst, `,"subscription":`...), e.Subscription)
	}
	return append(dst, '}')
}
