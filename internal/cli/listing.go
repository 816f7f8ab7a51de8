package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/protocol/mtw"
)

// A listing prints every page of something that the server gives in name order.
type listing[T any] struct {
	fetch func(ctx context.Context, c *client.Client, pattern, after string) (page []T, hasMore bool, err error)
	name  func(T) string
	print func(page []T, first bool) error
	// empty is the note for a listing with nothing in it.
	empty string
}

// run takes the command's arguments: a pattern, or none.
func (l listing[T]) run(cmd *cobra.Command, server *remote, args []string) error {
	var pattern string
	if len(args) > 0 {
		pattern = args[0]
		if err := mtw.ValidatePattern(pattern); err != nil {
			return usageError{err}
		}
	}
	return server.use(func(c *client.Client) error {
		for after := ""; ; {
			request, cancel := server.request(cmd.Context())
			page, hasMore, err := l.fetch(request, c, pattern, after)
			cancel()
			if err != nil {
				return err
			}
			first := after == ""
			if len(page) == 0 {
				if first {
					notef(cmd, "%s", l.empty)
				}
				return nil
			}
			if err := l.print(page, first); err != nil || !hasMore {
				return err
			}
			after = l.name(page[len(page)-1])
		}
	})
}
