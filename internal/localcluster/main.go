// Localcluster runs three NATS servers and three nodes of the annal program that it is given, on loopback, until it is
// interrupted. It is "make cluster".
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/annal-project/annal/internal/natstest"
)

const size = 3

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := run(ctx, os.Args[1:])
	interrupted := ctx.Err() != nil
	if stop(); err != nil && !interrupted {
		fmt.Fprintln(os.Stderr, "localcluster:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string) error {
	if len(args) != 1 {
		return errors.New("give the path of the annal program")
	}
	program, err := filepath.Abs(args[0])
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "annal-cluster-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	fmt.Printf("Starting in %s, which is deleted at the end.\n", dir)
	nats, err := natstest.Start(dir, size, nil)
	if err != nil {
		return err
	}
	defer nats.Stop()
	ports, err := natstest.FreePorts(size)
	if err != nil {
		return err
	}
	fmt.Printf("\nNATS    %s\n", strings.Join(nats.URLs(), ","))
	var nodes []*node
	var addresses []string
	for i, port := range ports {
		n := &node{number: i + 1, program: program, dir: dir, nats: nats.URLs(), address: fmt.Sprint("127.0.0.1:", port)}
		defer n.stop()
		if err := n.start(ctx); err != nil {
			return err
		}
		nodes, addresses = append(nodes, n), append(addresses, n.address)
	}
	fmt.Printf(`
In other terminals:

  export ANNAL_SERVER=%[1]s
  %[2]s cluster status
  %[2]s sub chat.general --server %[3]s
  %[2]s pub chat.general hello
  kill -9 %[4]d    # and publish again

Each node has a console, such as http://%[3]s/console/
Enter starts any node that has stopped. Ctrl-C stops everything.
`, strings.Join(addresses, ","), args[0], addresses[size-1], nodes[0].process.Pid)
	restartOnEnter(ctx, nodes)
	return nil
}

func restartOnEnter(ctx context.Context, nodes []*node) {
	entered := make(chan struct{})
	go func() {
		for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
			entered <- struct{}{}
		}
	}()
	for {
		select {
		case <-ctx.Done():
			return
		case <-entered:
		}
		for _, n := range nodes {
			if !n.hasExited() {
				continue
			}
			if err := n.start(ctx); err != nil && ctx.Err() == nil {
				fmt.Println(err)
			}
		}
	}
}
