package client

import (
	"context"
	"io"
	"net/http"
)

// Backup starts a download of the server's whole log, as a tar archive. It is for admins. ctx bounds the whole download, and
// the server's erasures and retention wait until it is read or closed. broker.VerifyBackup checks what was received.
func (c *Client) Backup(ctx context.Context) (io.ReadCloser, error) {
	return c.open(ctx, request{method: http.MethodGet, path: "/v1/backup", repeat: repeatable})
}
