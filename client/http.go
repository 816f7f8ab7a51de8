package client

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
)

// maxResponse is well above any page: those end at about 8 MiB plus one message.
const maxResponse = 64 << 20

func (c *Client) get(ctx context.Context, path string, query url.Values, result any) error {
	return c.do(ctx, http.MethodGet, path, query, nil, result)
}

// do is open for an answer in JSON, which it decodes into result.
func (c *Client) do(ctx context.Context, method, path string, query url.Values, body []byte, result any) error {
	answer, err := c.open(ctx, method, path, query, body)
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

// open makes an HTTP request and returns the body of a successful answer. It repeats the request only after a 401, if
// there is another token to try.
func (c *Client) open(ctx context.Context, method, path string, query url.Values, body []byte) (io.ReadCloser, error) {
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
		request, err := http.NewRequestWithContext(ctx, method, c.url(path, query), bytes.NewReader(body))
		if err != nil {
			return nil, err
		}
		if request.Header = bearer(token); body != nil {
			request.Header.Set("Content-Type", "application/json")
		}
		response, err := c.opts.HTTPClient.Do(request)
		if err != nil {
			return nil, fmt.Errorf("ask %s: %w", c.base.Host, describe(err))
		}
		if response.StatusCode == http.StatusOK || response.StatusCode == http.StatusCreated {
			return response.Body, nil
		}
		refusal := responseError(response)
		_ = response.Body.Close()
		if refusal.Code != http.StatusUnauthorized || c.opts.TokenSource == nil || retried {
			return nil, refusal
		}
		if token, err = c.replaceToken(ctx, token); err != nil {
			return nil, fmt.Errorf("%w; %w", refusal, err)
		}
	}
}

// segment escapes a name for use in a path. Dots too, or a name of only dots would be taken for a step up.
func segment(name string) string {
	if name == "." || name == ".." {
		return "%2E%2E"[:3*len(name)]
	}
	return url.PathEscape(name)
}
