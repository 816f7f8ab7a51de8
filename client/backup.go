package client

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
)

// Backup starts a download of the server's whole log, as a tar archive. It is for admins. ctx bounds the whole download, and
// the server's erasures and retention wait until it is read or closed. broker.VerifyBackup checks what was received.
func (c *Client) Backup(ctx context.Context) (io.ReadCloser, error) {
	c.mu.Lock()
	err := c.err
	c.mu.Unlock()
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, c.url("/v1/backup", url.Values{}), nil)
	if err != nil {
		return nil, err
	}
	request.Header = c.header()
	response, err := c.opts.HTTPClient.Do(request)
	if err != nil {
		return nil, fmt.Errorf("ask %s: %w", c.base.Host, describe(err))
	}
	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		return nil, responseError(response)
	}
	return response.Body, nil
}
