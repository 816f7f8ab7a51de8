package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
)

// maxResponse is well above any page: those end at about 8 MiB plus one message.
const maxResponse = 64 << 20

// A request is an HTTP call, to whichever server.
type request struct {
	method, path string
	query        url.Values
	body         []byte
	repeat       repetition
}

func (c *Client) get(ctx context.Context, path string, query url.Values, result any) error {
	return c.do(ctx, request{method: http.MethodGet, path: path, query: query, repeat: repeatable}, result)
}

// do is open for an answer in JSON, which it decodes into result.
func (c *Client) do(ctx context.Context, r request, result any) error {
	answer, err := c.open(ctx, r)
	if err != nil {
		return err
	}
	defer answer.Close()
	data, err := io.ReadAll(http.MaxBytesReader(nil, answer, maxResponse))
	if err == nil {
		err = json.Unmarshal(data, result)
	}
	if err != nil {
		return unreadable(err)
	}
	return nil
}

// open makes an HTTP request and returns the body of a successful answer. It asks no server twice, except after a 401
// if there is another token to try.
func (c *Client) open(ctx context.Context, r request) (io.ReadCloser, error) {
	c.mu.Lock()
	err := c.err
	c.mu.Unlock()
	if err != nil {
		return nil, err
	}
	token, err := c.token(ctx)
	if err != nil {
		return nil, err
	}
	for retried := false; ; retried = true {
		var answer io.ReadCloser
		failure := c.servers.try(ctx, r.repeat, func(a *attempt) (err error) {
			if answer, err = c.send(a, r, token); err != nil {
				a.release()
			}
			return err
		})
		refusal, refused := errors.AsType[*Error](failure)
		if !refused || refusal.Code != http.StatusUnauthorized || c.opts.TokenSource == nil || retried {
			return answer, failure
		}
		if token, err = c.replaceToken(ctx, token); err != nil {
			return nil, fmt.Errorf("%w; %w", refusal, err)
		}
	}
}

func (c *Client) send(a *attempt, r request, token string) (io.ReadCloser, error) {
	outgoing, err := http.NewRequestWithContext(a.ctx, r.method, c.url(a.server, r.path, r.query), bytes.NewReader(r.body))
	if err != nil {
		return nil, err
	}
	if outgoing.Header = bearer(token); r.body != nil {
		outgoing.Header.Set("Content-Type", "application/json")
	}
	response, err := c.opts.HTTPClient.Do(outgoing)
	if err != nil {
		return nil, fmt.Errorf("ask %s: %w", a.server.Host, describe(err))
	}
	if response.StatusCode == http.StatusOK || response.StatusCode == http.StatusCreated {
		return answerBody{response.Body, a}, nil
	}
	defer response.Body.Close()
	return nil, responseError(response)
}

// answerBody keeps its attempt going until it is closed.
type answerBody struct {
	io.ReadCloser
	attempt *attempt
}

func (b answerBody) Close() error {
	defer b.attempt.release()
	return b.ReadCloser.Close()
}

// segment escapes a name for use in a path. Dots too, or a name of only dots would be taken for a step up.
func segment(name string) string {
	if name == "." || name == ".." {
		return "%2E%2E"[:3*len(name)]
	}
	return url.PathEscape(name)
}
