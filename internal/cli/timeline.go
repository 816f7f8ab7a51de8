package cli

import (
	"cmp"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
)

// foldedLength is how many characters of consecutive chunks a timeline shows.
const foldedLength = 2000

func showCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "show ID",
		Short: "Print a run as a timeline: who did what, and when",
		Args:  arguments("ID"),
	}
	server, t := addRemote(cmd), &timeline{out: addOutput(cmd)}
	cmd.Flags().BoolVar(&t.eachChunk, "chunks", false, "Give each chunk of the answer its own line")
	cmd.RunE = withRunID(func(id string, _ []string) error {
		return server.use(func(c *client.Client) error { return t.print(server, c, id) })
	})
	return cmd
}

// timeline prints a run and then its records. Its output remembers a failed write.
type timeline struct {
	out       *output
	eachChunk bool
	created   time.Time

	// The consecutive chunks that have not been printed yet.
	first, last client.Message
	chunks      int
	text        strings.Builder
}

func (t *timeline) print(server *remote, c *client.Client, id string) error {
	for after, more := "", true; more; {
		request, cancel := server.request(server.cmd.Context())
		page, err := c.Timeline(request, id, after)
		cancel()
		if err == nil && after == "" {
			err = t.head(page.Run)
		}
		for _, m := range page.Messages {
			after, err = m.ID, cmp.Or(err, t.record(m))
		}
		if more = page.HasMore; more && len(page.Messages) == 0 {
			err = errNoPosition
		}
		if err != nil {
			return err
		}
	}
	return cmp.Or(t.unfold(), t.out.flush())
}

func (t *timeline) head(r client.RunInfo) (err error) {
	if t.out.json {
		return t.out.raw(r.Raw)
	}
	t.created = time.UnixMilli(r.CreatedAt)
	field := func(name, value string) {
		if value != "" {
			err = cmp.Or(err, t.out.line(fmt.Sprintf("%-12s", name), value))
		}
	}
	state := r.State
	if r.Reason != "" && r.Reason != r.State {
		state += " (" + r.Reason + ")"
	}
	if r.Erased {
		state += ", erased"
	}
	field("run", r.ID)
	field("agent", r.Agent)
	field("channel", cmp.Or(r.Chat, r.Channel))
	field("parent", r.Parent)
	field("state", state)
	field("requester", r.Requester)
	field("worker", r.Worker)
	field("created", formatTime(t.created))
	if r.FirstChunkMillis != nil {
		field("first chunk", "after "+formatSpan(*r.FirstChunkMillis))
	}
	if r.EndedAt > 0 {
		field("ended", "after "+formatSpan(r.EndedAt-r.CreatedAt))
	}
	field("tokens", fmt.Sprintf("%d in, %d out", r.InputTokens, r.OutputTokens))
	if r.ToolCalls > 0 {
		field("tool calls", fmt.Sprintf("%d (%s)", r.ToolCalls, strings.Join(r.Tools, ", ")))
	}
	for _, call := range r.PendingTools {
		field("waiting for", fmt.Sprintf("%s [%s]; answer with: %s", call.Name, call.ID, answerCommandLine(r.ID, call.ID)))
	}
	return cmp.Or(err, t.out.line())
}

func (t *timeline) record(m client.Message) error {
	switch {
	case t.out.json:
		return t.out.raw(m.Raw)
	case t.eachChunk || stepOf(m) != stepChunk:
		return cmp.Or(t.unfold(), t.line(m, describeMessage(m)))
	}
	if t.chunks == 0 {
		t.first = m
	}
	if t.last, t.chunks = m, t.chunks+1; t.text.Len() <= foldedLength*utf8.UTFMax {
		t.text.WriteString(chunkText(m.Payload))
	}
	return nil
}

func (t *timeline) unfold() error {
	chunks, text := t.chunks, shorten(t.text.String(), foldedLength)
	t.text.Reset()
	if t.chunks = 0; chunks == 0 {
		return nil
	}
	span := formatSpan(t.last.Time.Sub(t.first.Time).Milliseconds())
	return t.line(t.first, withContent(fmt.Sprintf("%s wrote %s in %s", t.first.Sender, count(chunks, "chunk"), span), text))
}

func (t *timeline) line(m client.Message, text string) error {
	return t.out.line(formatTime(m.Time), fmt.Sprintf("%+9.3fs ", m.Time.Sub(t.created).Seconds()), text)
}
