package client

import (
	"context"
	"net/http"
	"net/url"

	"github.com/annal-project/annal/protocol/mtw"
)

// Erased says that content has left the server's data folder.
type Erased struct {
	ID      string `json:"id"`      // of the record that ordered it
	Records uint64 `json:"records"` // how many it covered
}

// EraseMessage erases a message and its edits for good. It is for the author or an admin.
func (c *Client) EraseMessage(ctx context.Context, channel, id string) (Erased, error) {
	if err := mtw.ValidateChannel(channel); err != nil {
		return Erased{}, badChannel(err)
	}
	id, err := canonicalID("message", id)
	if err != nil {
		return Erased{}, err
	}
	return c.erase(ctx, channelPath(channel, "messages/"+id))
}

// EraseChannel erases every message of a channel so far. It is for admins.
func (c *Client) EraseChannel(ctx context.Context, channel string) (Erased, error) {
	if err := mtw.ValidateChannel(channel); err != nil {
		return Erased{}, badChannel(err)
	}
	return c.erase(ctx, "/v1/channels/"+segment(channel))
}

// EraseRun cancels a run and erases its content and its chat message. It is for the requester or an admin.
func (c *Client) EraseRun(ctx context.Context, id string) (Erased, error) {
	id, err := canonicalID("run", id)
	if err != nil {
		return Erased{}, err
	}
	return c.erase(ctx, "/v1/runs/"+id)
}

func (c *Client) erase(ctx context.Context, path string) (erased Erased, err error) {
	err = c.do(ctx, request{method: http.MethodDelete, path: path, query: url.Values{"erase": {"true"}}, repeat: atMostOnce}, &erased)
	return erased, err
}

// ErasePrincipal erases everything that a principal has sent. It is for admins.
func (c *Client) ErasePrincipal(ctx context.Context, principal string) (erased Erased, err error) {
	err = c.actOn(ctx, principal, "erase", atMostOnce, &erased)
	return erased, err
}

// Kick closes a principal's connections; it may connect again. It is for admins.
func (c *Client) Kick(ctx context.Context, principal string) error {
	return c.actOn(ctx, principal, "kick", repeatable, &struct{}{})
}

// Revoke kicks a principal and refuses each of its credentials that was not issued later. It is for admins.
func (c *Client) Revoke(ctx context.Context, principal string) error {
	return c.actOn(ctx, principal, "revoke", repeatable, &struct{}{})
}

// Reinstate lifts a revocation. It is for admins.
func (c *Client) Reinstate(ctx context.Context, principal string) error {
	return c.actOn(ctx, principal, "reinstate", repeatable, &struct{}{})
}

func (c *Client) actOn(ctx context.Context, principal, verb string, repeat repetition, result any) error {
	if principal == "" {
		return badRequest("name the principal to %s", verb)
	}
	return c.do(ctx, request{method: http.MethodPost, path: "/v1/principals/" + segment(principal) + "/" + verb, repeat: repeat}, result)
}

// Swept is the size of the log around a sweep.
type Swept struct {
	BytesBefore int64 `json:"bytes_before"`
	BytesAfter  int64 `json:"bytes_after"`
}

// Sweep applies retention now. It is for admins.
func (c *Client) Sweep(ctx context.Context) (swept Swept, err error) {
	err = c.do(ctx, request{method: http.MethodPost, path: "/v1/sweep", repeat: repeatable}, &swept)
	return swept, err
}
