package httpapi

import (
	"context"
	"errors"
	"net/http"

	"github.com/annal-project/annal/broker"
)

func (a *api) backup(c *call) error {
	ctx, cancel := context.WithCancel(c.r.Context())
	defer cancel()
	defer context.AfterFunc(a.Stopping, cancel)()
	download := &download{call: c}
	err := c.session.Backup(ctx, download)
	switch {
	case err == nil || errors.Is(err, errHeadersOnly):
		return nil
	case download.begun:
		panic(http.ErrAbortHandler) // a clean end would pass for a whole archive
	case ctx.Err() != nil:
		return broker.Unavailable.Errorf("the server is stopping")
	}
	return err
}

var errHeadersOnly = errors.New("only the headers were asked for")

// download sets its headers at the first write, so that a refusal can still be a problem.
type download struct {
	*call
	begun bool
}

func (d *download) Write(data []byte) (int, error) {
	if !d.begun {
		d.begun = true
		d.w.Header().Set("Content-Type", "application/x-tar")
		d.w.Header().Set("Content-Disposition", `attachment; filename="annal-backup.tar"`)
	}
	if d.r.Method == http.MethodHead {
		return 0, errHeadersOnly
	}
	return d.w.Write(data)
}
