package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/human"
)

func detachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "detach",
		Short: "Take a stopped node's data out of its cluster",
		Long: `Make a stopped node's data folder, or a restored backup of one, a single node's.
It can then be served alone, or begin a new cluster. It cannot rejoin the old one.`,
		Args: arguments(),
	}
	load, out := addConfig(cmd, "data"), addOutput(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		cfg, err := load()
		if err != nil {
			return err
		}
		head, err := broker.Detach(cfg.Data)
		if err != nil {
			return err
		}
		return out.result(map[string]string{"head": head}, fmt.Sprintf("%s is now a single node's.\nhead  %s", human.Printable(cfg.Data), head))
	}
	return cmd
}

func clusterCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "cluster", Short: "Show a cluster's nodes, or take data out of one", Args: arguments()}
	cmd.AddCommand(detachCommand())
	return cmd
}
