// Package cli holds the commands of the annal program. Results go to standard
// output; notices, progress and errors go to standard error.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

const (
	exitOK      = 0
	exitFailure = 1
	exitUsage   = 2
)

var errInterrupted = errors.New("interrupted")

// Main runs the program and returns its exit code. The first SIGINT or SIGTERM
// asks the command to finish; a second ends the process at once.
func Main() int {
	ctx, cancel := context.WithCancelCause(context.Background())
	defer cancel(nil)
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-signals
		cancel(errInterrupted)
		<-signals
		os.Exit(exitFailure)
	}()
	return run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
}

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := &cobra.Command{
		Use:   "annal",
		Short: "A messaging server that keeps every message in a durable log",
		Example: `  annal serve
  annal pub chat.general hello
  annal sub chat.general --history 10`,
		Version:       buildVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetArgs(withMISTCommand(args))
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	root.AddCommand(serveCommand(), pubCommand(), subCommand(), historyCommand(), channelsCommand(),
		logCommand(), verifyCommand(), benchCommand(), mistCommand(), versionCommand(), mcpCommand(), clusterCommand())
	root.AddCommand(slices.Concat(accessCommands(), chatCommands(), dataCommands(), runCommands())...)

	groupCommands(root)
	refuseUnknownTopics(root)

	// Whatever fails before a command starts is a fault in the command line.
	started := false
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return exitOK
	}
	// An indented line, such as cobra's suggestion, continues the one before.
	for line := range strings.Lines(strings.ReplaceAll(err.Error(), "\n\t", " ")) {
		if line = strings.TrimSpace(line); line != "" {
			notef(cmd, "%s", line)
		}
	}
	if started && !errors.As(err, new(usageError)) {
		return exitFailure
	}
	fmt.Fprintf(stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
	return exitUsage
}

// refuseUnknownTopics keeps cobra from answering an unknown shell or help topic with exit code 0.
func refuseUnknownTopics(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	root.InitDefaultHelpCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "completion":
			cmd.RunE = func(*cobra.Command, []string) error {
				return usagef("name a shell: bash, zsh, fish or powershell")
			}
		case "help":
			cmd.Args = func(_ *cobra.Command, args []string) error {
				_, _, err := root.Find(args)
				return err
			}
		}
	}
}

// usageError is a fault in the command line or the configuration.
type usageError struct{ error }

func usagef(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// arguments accepts the named arguments; those in brackets are optional.
func arguments(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		switch {
		case len(args) > len(names):
			return fmt.Errorf("unexpected argument %q", args[len(names)])
		case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
			return fmt.Errorf("missing %s", names[len(args)])
		}
		return nil
	}
}
