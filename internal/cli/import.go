package cli

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/transfer"
)

func importCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Store the messages in a file of JSON lines, each only once",
		Long: `Store the messages in FILE, or with - in standard input. Each line is one that
'annal export' wrote, or an object such as

  {"channel":"chat.general","text":"hi","author":"u1","time":"2020-05-01T09:30:00Z","id":7}

The author, time and id are kept as metadata. Running it again adds only what is new,
and never brings back a message that was deleted since.

With --format mist, each line is a MIST envelope. It goes to the channel mist.TYPE and is
not answered. Its source and id are remembered for 24 hours.`,
		Example: `  annal import everything.jsonl
  gunzip -c old.jsonl.gz | annal import - --channel chat.archive`,
		Args: arguments("FILE"),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	var options transfer.Import
	var format string
	addFlag(cmd, &format, parseImportFormat, "format", "", "The `format`: jsonl or mist (default jsonl)")
	addFlag(cmd, &options.Channel, parseImportChannel, "channel", "", "Store every message in this `channel`, whatever its line says")
	addFlag(cmd, &options.Source, parseName, "source", "", "Keep these lines apart from identical ones that were imported under another `name`")
	cmd.Flags().BoolVar(&options.Force, "force", false, "Go on even if the marks of earlier imports have expired or were erased")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if format == "mist" && (options.Channel != "" || options.Source != "" || options.Force) {
			return usagef("--format mist takes no --channel, --source or --force")
		}
		in := cmd.InOrStdin()
		if args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			in = file
		}
		noteTyping(cmd, in)
		progress := newByteProgress(cmd)
		options.Progress = func(c transfer.Counts) {
			progress.tell(func() string { return fmt.Sprintf("importing: line %d, %d stored", c.LastLine, c.Imported) })
		}
		var counts transfer.Counts
		err := server.use(func(c *client.Client) (err error) {
			if format == "mist" {
				counts, err = server.mistDoor().Import(cmd.Context(), in, options.Progress)
				return err
			}
			counts, err = transfer.Server{Client: c, Timeout: server.timeout}.Import(cmd.Context(), in, options)
			return err
		})
		progress.clear()
		switch {
		case err == nil:
			if counts.LastLine == 0 {
				notef(cmd, "the input is empty")
			}
			return out.result(counts, importSummary(counts))
		case errors.As(err, new(usageError)):
			return err
		}
		return fmt.Errorf("%w\n%s", err, importRemainder(counts))
	}
	return cmd
}

func parseImportFormat(text string) (string, error) {
	if text = strings.ToLower(text); text != "jsonl" && text != "mist" {
		return "", errors.New("it must be jsonl or mist")
	}
	return text, nil
}

func parseImportChannel(text string) (string, error) { return text, transfer.CheckTarget(text) }

func importSummary(c transfer.Counts) string {
	summary := "imported " + count(c.Imported, "message")
	if c.Known > 0 {
		summary += fmt.Sprintf("; %d already there", c.Known)
	}
	if c.Deleted > 0 {
		summary += "; skipped " + count(c.Deleted, "deleted message")
	}
	if c.Changes > 0 {
		summary += "; skipped " + count(c.Changes, "change event")
	}
	return summary
}

func importRemainder(c transfer.Counts) string {
	const again = "running the import again adds only what is missing"
	switch {
	case c.DoubtfulLine > 0:
		return fmt.Sprintf("%s\nlines %d to %d may have been imported, and no later line was; %s",
			importSummary(c), c.LastLine+1, c.DoubtfulLine, again)
	case c.LastLine > 0:
		return fmt.Sprintf("%s\nnothing after line %d was imported; %s", importSummary(c), c.LastLine, again)
	}
	return "nothing was imported"
}
