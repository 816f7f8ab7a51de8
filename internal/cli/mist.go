package cli

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/transfer"
	"github.com/annal-project/annal/protocol/mist"
)

// withMISTCommand names the command for MIST's bindings, which run a program with only "--transport stdio".
func withMISTCommand(args []string) []string {
	if len(args) > 0 && (args[0] == "--transport" || strings.HasPrefix(args[0], "--transport=")) {
		return slices.Concat([]string{"mist"}, args)
	}
	return args
}

func mistCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mist",
		Short: "Send MIST envelopes from standard input, and print the replies",
		Long: `Send each line of standard input to the server as a MIST envelope, and print the replies.
An envelope without an id gets one. 'annal --transport stdio' is the same command.`,
		Example: `  echo '{"version":"1","source":"me","type":"health.ping","payload":{}}' | annal mist`,
		Args:    arguments(),
	}
	server := addRemote(cmd)
	addFlag(cmd, new(string), parseTransport, "transport", "stdio", "The `transport`; there is only stdio")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		noteTyping(cmd, cmd.InOrStdin())
		return server.use(func(*client.Client) error { return relayMIST(cmd, server.mistDoor()) })
	}
	return cmd
}

func parseTransport(text string) (string, error) {
	if text != "stdio" {
		return "", errors.New("it must be stdio")
	}
	return text, nil
}

// mistDoor is for use within [remote.use].
func (r *remote) mistDoor() transfer.MISTDoor {
	return transfer.MISTDoor{Address: r.oneAddress(), Options: r.options(), Timeout: r.timeout}
}

// relayMIST stops at the first line that fails: MIST has no error message, so the exit code must say it.
func relayMIST(cmd *cobra.Command, door transfer.MISTDoor) error {
	out := newOutput(cmd.OutOrStdout())
	for line, err := range transfer.LinesUntil(cmd.Context(), cmd.InOrStdin()) {
		var reply []byte
		if err == nil {
			reply, err = sendMIST(cmd.Context(), door, line.Text)
		}
		if err == nil && len(reply) > 0 {
			err = cmp.Or(out.envelope(reply), out.flush())
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", line.Number, err)
		}
	}
	return nil
}

func sendMIST(ctx context.Context, door transfer.MISTDoor, text []byte) ([]byte, error) {
	e, err := mist.Parse(text)
	if err != nil {
		return nil, err
	}
	if e.ID == "" {
		e.ID, e.TimestampNS = mist.DeriveID("stdio", rand.Text()), cmp.Or(e.TimestampNS, time.Now().UnixNano())
		text = e.Append(nil)
	}
	return door.Send(ctx, text)
}

// envelope prints a line of MIST as it is spelled, which its checksum depends on. A terminal gets it made safe instead.
func (o *output) envelope(line []byte) error {
	if o.terminal {
		return o.raw(line)
	}
	_, err := o.Write(append(slices.Clip(line), '\n'))
	return err
}

func exportSpans(server *remote, run string, w io.Writer) error {
	return server.use(func(*client.Client) error {
		var lines bytes.Buffer
		if err := server.mistDoor().RunSpans(server.cmd.Context(), run, &lines); err != nil {
			return err
		}
		out := newOutput(w)
		for line := range bytes.Lines(lines.Bytes()) {
			if err := out.envelope(bytes.TrimSpace(line)); err != nil {
				return err
			}
		}
		return out.flush()
	})
}
