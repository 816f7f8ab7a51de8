package cli

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
)

// maxPage is the most that the server returns for one request.
const maxPage = 1000

var errNoPosition = errors.New("the server has more to send but gave no position to go on from")

// page is a run of messages or records, oldest first.
type page struct {
	size  int
	more  bool   // in the direction of travel
	next  string // the cursor to go on from, in that direction
	print func() error
}

type fetchPage func(context.Context, client.HistoryOptions) (page, error)

// pager prints a range of any length, oldest first, in the memory of two pages.
type pager struct {
	cmd     *cobra.Command
	remote  *remote
	out     *output
	options client.HistoryOptions
	limit   int
	all     bool
}

func addPager(cmd *cobra.Command) *pager {
	p := &pager{cmd: cmd, remote: addRemote(cmd), out: addOutput(cmd)}
	addFlag(cmd, &p.options.After, parseID, "after", "", "Start after this `id`")
	addFlag(cmd, &p.options.Before, parseID, "before", "", "Stop before this `id`")
	addFlag(cmd, &p.options.Since, parseSince, "since", "", sinceUsage)
	addFlag(cmd, &p.limit, atLeast(1), "limit", "100", "Print at most `n`: the first after --after or --since, or else the newest")
	cmd.Flags().BoolVar(&p.all, "all", false, "Print the whole range, with no limit")
	return p
}

// print prints the range that the flags chose, or says that it has none of what.
func (p *pager) print(what string, fetch fetchPage) error {
	if err := cmp.Or(atMostOne(p.cmd, "after", "since"), atMostOne(p.cmd, "limit", "all")); err != nil {
		return err
	}
	if p.all {
		p.limit, p.options.FromStart = math.MaxInt, !isForward(p.options)
	}
	walk, flag := p.backward, "--before"
	if isForward(p.options) {
		walk, flag = p.forward, "--after"
	}
	total, last, err := walk(fetch)
	switch {
	case err != nil:
		return err
	case total == 0:
		notef(p.cmd, "no %s found", what)
	case last.more:
		notef(p.cmd, "stopped at the limit of %d; go on with %s %s, or use --all", p.limit, flag, last.next)
	}
	return nil
}

func checkRange(since, until time.Time) error {
	if !since.IsZero() && !until.IsZero() && !since.Before(until) {
		return usagef("--since (%s) must be before --until (%s)", formatTime(since), formatTime(until))
	}
	return nil
}

func isForward(options client.HistoryOptions) bool {
	return options.After != "" || !options.Since.IsZero() || options.FromStart
}

func (p *pager) forward(fetch fetchPage) (total int, last page, err error) {
	options := p.options
	for last.more = true; last.more && total < p.limit; total += last.size {
		options.Limit = min(p.limit-total, maxPage)
		if last, err = p.get(fetch, options); err != nil {
			return 0, page{}, err
		}
		if err := p.show(last); err != nil {
			return 0, page{}, err
		}
		options = client.HistoryOptions{After: last.next, Before: options.Before}
	}
	return total, last, nil
}

// backward walks back from the end, keeping only the requests that it made, and
// then repeats them in reverse. The newest page is kept instead: the same
// request could find newer messages the second time.
func (p *pager) backward(fetch fetchPage) (total int, last page, err error) {
	var newest page
	var older []client.HistoryOptions
	options := p.options
	for last.more = true; last.more && total < p.limit; total += last.size {
		options.Limit = min(p.limit-total, maxPage)
		if last, err = p.get(fetch, options); err != nil {
			return 0, page{}, err
		}
		if newest.print == nil {
			newest = last
		} else if last.size > 0 {
			older = append(older, options)
		}
		options.Before = last.next
	}
	for _, options := range slices.Backward(older) {
		again, err := p.get(fetch, options)
		if err == nil {
			err = p.show(again)
		}
		if err != nil {
			return 0, page{}, err
		}
	}
	return total, last, p.show(newest)
}

func (p *pager) get(fetch fetchPage, options client.HistoryOptions) (page, error) {
	request, cancel := p.remote.request(p.cmd.Context())
	defer cancel()
	got, err := fetch(request, options)
	if err == nil && got.more && got.next == "" {
		err = errNoPosition
	}
	return got, err
}

func (p *pager) show(got page) error {
	if err := got.print(); err != nil {
		return err
	}
	return p.out.flush()
}
