package cli

import (
	"cmp"
	"errors"
	"io"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/transfer"
	"github.com/annal-project/annal/protocol/mist"
	"github.com/annal-project/annal/protocol/mtw"
)

func exportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export [CHANNEL|PATTERN]",
		Short: "Write messages as JSON lines, CSV or MIST envelopes",
		Long: `Write the messages of a channel, of a pattern or of all channels as they now stand,
channel by channel and oldest first. 'annal import' reads the JSON lines back.
With --format mist, each line is a MIST envelope; other messages are wrapped in one.`,
		Example: `  annal export -o everything.jsonl
  annal export 'chat.*' --since 2026-01-01 --until 2026-02-01 -o january.csv
  annal export --format mist --run 01KCX0J5T2000000000YKQ3W8D`,
		Args: arguments("[CHANNEL|PATTERN]"),
	}
	server, file := addRemote(cmd), addOutputFile(cmd)
	e := transfer.Export{Name: "*", Expired: func(channel string, firstSeq uint64) { noteGap(cmd, channel, firstSeq) }}
	var format, run string
	addFlag(cmd, &format, parseFormat, "format", "", "The `format`: jsonl, csv or mist (default jsonl, or csv for a file named so)")
	addFlag(cmd, &e.Since, parseSince, "since", "", sinceUsage)
	addFlag(cmd, &e.Until, parseSince, "until", "", "Stop before this `time`")
	addFlag(cmd, &run, parseID, "run", "", "With --format mist, write the run with this `id` as trace.span messages")
	cmd.Flags().BoolVar(&e.Changes, "changes", false, changesUsage)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if run != "" {
			if format != "mist" || len(args) > 0 || e.Changes || !e.Since.IsZero() || !e.Until.IsZero() {
				return usagef("--run needs --format mist, and takes no channel, --since, --until or --changes")
			}
			return file.write(func(w io.Writer) error { return exportSpans(server, run, w) })
		}
		if len(args) > 0 {
			e.Name = args[0]
		}
		if err := cmp.Or(mtw.ValidatePattern(e.Name), checkRange(e.Since, e.Until)); err != nil {
			return usageError{err}
		}
		csv := format == "csv" || format == "" && strings.EqualFold(filepath.Ext(file.path), ".csv")
		exported, oversized := 0, 0
		err := file.write(func(w io.Writer) error {
			out := newOutput(w)
			write := func(m client.Message) error { return out.raw(m.Raw) }
			if csv {
				table, err := transfer.NewCSV(out, out.terminal)
				if err != nil {
					return err
				}
				write = table.Write
			}
			if format == "mist" {
				write = func(m client.Message) error {
					line, err := transfer.MISTLine(m)
					if line == nil {
						exported--
						return err
					}
					if len(line) > mist.MaxPeerSize {
						oversized++
					}
					return out.envelope(line)
				}
			}
			progress := newByteProgress(cmd)
			defer progress.clear()
			e.Write = func(m client.Message) error {
				if exported++; !out.terminal {
					progress.tell(func() string { return "exporting: " + count(exported, "message") })
				}
				return write(m)
			}
			err := server.use(func(c *client.Client) error {
				return transfer.Server{Client: c, Timeout: server.timeout}.Export(cmd.Context(), e)
			})
			if err != nil && exported == 0 {
				return err
			}
			return cmp.Or(err, out.flush())
		})
		if err == nil {
			notef(cmd, "exported %s", count(exported, "message"))
		}
		if err == nil && oversized > 0 {
			notef(cmd, "%d of them are 1 MiB or more, which mist-go's file reader refuses", oversized)
		}
		return err
	}
	return cmd
}

func parseFormat(text string) (string, error) {
	if text = strings.ToLower(text); text != "jsonl" && text != "csv" && text != "mist" {
		return "", errors.New("it must be jsonl, csv or mist")
	}
	return text, nil
}

// outputFile is standard output, or a file that appears only once it is complete.
type outputFile struct {
	cmd     *cobra.Command
	path    string
	replace bool
}

func addOutputFile(cmd *cobra.Command) *outputFile {
	f := &outputFile{cmd: cmd}
	cmd.Flags().VarP(&parsedFlag[string]{target: &f.path, parse: parseName}, "output", "o", "Write to this `file`, which appears only once it is complete")
	cmd.Flags().BoolVar(&f.replace, "force", false, "Replace the file if it exists")
	return f
}

func (f *outputFile) write(fill func(io.Writer) error) error {
	if f.path == "" || f.path == "-" {
		return fill(f.cmd.OutOrStdout())
	}
	return createFile(f.path, f.replace, fill)
}
