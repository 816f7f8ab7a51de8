package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/human"
)

func clusterStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "List a cluster's nodes, as one of them sees them",
		Long: `List the node that answers, and the others as of the last that it heard from
them. A node has a new name at each start. Heads differ while writes are under way.`,
		Args: arguments(),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		return server.once(func(ctx context.Context, c *client.Client) error {
			status, err := c.Cluster(ctx)
			if err != nil {
				return err
			}
			return out.result(status, formatCluster(status))
		})
	}
	return cmd
}

func formatCluster(status client.ClusterStatus) string {
	row := func(node, state, head string) string {
		return fmt.Sprintf("%-11s  %-26s  %s", human.Printable(node), state, human.Printable(head))
	}
	state := "this node, ready"
	if !status.Ready {
		state = "this node, refusing writes"
	}
	rows := []string{row("NODE", "STATE", "HEAD"), row(status.Node, state, status.Head)}
	for _, peer := range status.Peers {
		rows = append(rows, row(peer.Node, "heard "+formatTime(peer.HeardAt), peer.Head))
	}
	return strings.Join(rows, "\n")
}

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
	cmd := &cobra.Command{Use: "cluster", Short: "Show a cluster's nodes, or take data out of one", Args: cobra.NoArgs}
	// Without a RunE, cobra would answer an unknown subcommand with the help and exit code 0.
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	cmd.AddCommand(clusterStatusCommand(), detachCommand())
	return cmd
}
