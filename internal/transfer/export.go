package transfer

import (
	"context"
	"errors"
	"time"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/protocol/mtw"
)

const pageSize = 1000

// Server is the other end of a transfer.
type Server struct {
	Client *client.Client
	// Timeout bounds each request.
	Timeout time.Duration
}

// Export says which messages to export, and what to do with them.
type Export struct {
	// Name is a channel or a pattern. A pattern covers the channels of import marks only if it begins as they do.
	Name string
	// Since is inclusive and Until exclusive. Zero is no bound.
	Since, Until time.Time
	// Changes adds the edits and deletions themselves.
	Changes bool

	Write func(client.Message) error
	// Expired is told when the start of a channel's range is gone.
	Expired func(channel string, firstSeq uint64)
}

// Export goes through the channels in name order. Each ends where it did when its turn came, however busy it is.
func (s Server) Export(ctx context.Context, e Export) error {
	if !mtw.IsPattern(e.Name) {
		return s.exportChannel(ctx, e, e.Name)
	}
	options := client.ChannelsOptions{Pattern: e.Name, Limit: pageSize}
	for {
		request, cancel := context.WithTimeout(ctx, s.Timeout)
		page, err := s.Client.Channels(request, options)
		cancel()
		if err != nil {
			return err
		}
		for _, channel := range page.Channels {
			if options.After = channel.Name; isLedger(channel.Name) && !isLedger(e.Name) {
				continue
			}
			if err := s.exportChannel(ctx, e, channel.Name); err != nil {
				return err
			}
		}
		if !page.HasMore {
			return nil
		}
	}
}

var errEnough = errors.New("the range has ended")

func (s Server) exportChannel(ctx context.Context, e Export, channel string) error {
	options := client.HistoryOptions{Since: e.Since, FromStart: e.Since.IsZero(), Changes: e.Changes}
	var newest uint64 // looked up only if there is more than a page
	err := s.eachPage(ctx, channel, options, func(page client.Page) error {
		if page.Gap != nil {
			e.Expired(channel, page.Gap.FirstSeq)
		}
		if page.HasMore && newest == 0 {
			last, err := s.history(ctx, channel, client.HistoryOptions{Limit: 1, Changes: true})
			if err != nil {
				return err
			}
			if len(last.Messages) > 0 {
				newest = last.Messages[0].Seq
			}
		}
		for _, m := range page.Messages {
			if newest > 0 && m.Seq > newest || !e.Until.IsZero() && !m.Time.Before(e.Until) {
				return errEnough
			}
			if err := e.Write(m); err != nil {
				return err
			}
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

// eachPage reads from the start that options give to the channel's end.
func (s Server) eachPage(ctx context.Context, channel string, options client.HistoryOptions, visit func(client.Page) error) error {
	for options.Limit = pageSize; ; {
		page, err := s.history(ctx, channel, options)
		if err == nil {
			err = visit(page)
		}
		if err != nil || !page.HasMore {
			return err
		}
		if len(page.Messages) == 0 {
			return errors.New("the server has more to send but gave no position to go on from")
		}
		options.After, options.Since, options.FromStart = page.Messages[len(page.Messages)-1].ID, time.Time{}, false
	}
}

func (s Server) history(ctx context.Context, channel string, options client.HistoryOptions) (client.Page, error) {
	request, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	return s.Client.History(request, channel, options)
}
