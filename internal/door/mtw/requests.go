package mtw

import (
	"cmp"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

// request serves the actions that the server itself offers.
func (c *conn) request(session *broker.Session, e *mtw.Envelope) error {
	var data []byte
	if e.Payload.Kind == mtw.KindJSON && e.Payload.Data[0] == '{' {
		data = e.Payload.Data
	}
	p := paramsOf(data)
	action, channel := p.Text("action"), cmp.Or(p.Text("channel"), e.Channel)
	var run func() (mtw.Payload, error)
	switch action {
	case "history":
		span := p.Range()
		run = func() (mtw.Payload, error) {
			page, err := session.History(channel, span)
			return mtw.Payload{Kind: mtw.KindJSON, Data: page.AppendJSON(nil)}, err
		}
	case "channels":
		limit := p.Count("limit", 1)
		run = func() (mtw.Payload, error) {
			return asJSON(session.Channels(p.Text("pattern"), p.Text("after"), limit))
		}
	case "presence":
		run = func() (mtw.Payload, error) {
			members, err := session.Members(channel)
			return asJSON(map[string]any{"members": members}, err)
		}
	default:
		return session.Refuse("request", channel, broker.Unsupported.Errorf(`a request's Json data needs an "action" that this server has; %.64q is not one`, action))
	}
	if err := p.Err(); err != nil {
		return session.Refuse(action, channel, err)
	}
	payload, err := run()
	if err == nil {
		c.respond(e, payload)
	}
	return err
}

func asJSON[T any](value T, err error) (mtw.Payload, error) { return jsonPayload(value), err }
