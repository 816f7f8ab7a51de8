package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// node is "annal serve" on one folder and port, over any number of lives.
type node struct {
	number                int
	program, dir, address string
	nats                  []string

	process *os.Process
	exited  chan struct{}
}

// start returns once the node is ready.
func (n *node) start(ctx context.Context) error {
	data := filepath.Join(n.dir, fmt.Sprint("node-", n.number))
	log, err := os.OpenFile(data+".log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(n.program, "serve", "--data", data, "--listen", n.address, "--cluster", strings.Join(n.nats, ","))
	// Neither the user's annal.yaml nor their variables apply.
	cmd.Dir, cmd.Stderr = n.dir, log
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "ANNAL_") })
	cmd.Env = append(cmd.Env, "ANNAL_RCP_LISTEN=off", "ANNAL_MDP_LISTEN=off")
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	n.process, n.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // the state says how it ended
		if close(exited); ctx.Err() == nil {
			fmt.Printf("node %d  has stopped (%v)\n", n.number, cmd.ProcessState)
		}
	}()
	for !n.isReady() {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-exited:
			said, _ := os.ReadFile(log.Name()) // the failure is reported either way
			return fmt.Errorf("node %d did not start:\n%s", n.number, said)
		case <-time.After(50 * time.Millisecond):
		}
	}
	fmt.Printf("node %d  %s  pid %d  log %s\n", n.number, n.address, n.process.Pid, log.Name())
	return nil
}

func (n *node) isReady() bool {
	response, err := (&http.Client{Timeout: time.Second}).Get("http://" + n.address + "/readyz")
	if err != nil {
		return false
	}
	defer response.Body.Close()
	return response.StatusCode == http.StatusOK
}

func (n *node) hasExited() bool {
	select {
	case <-n.exited:
		return true
	default:
		return false
	}
}

// stop need not be gentle, since the data is about to be deleted.
func (n *node) stop() {
	if n.process != nil {
		_ = n.process.Kill() // fails if it has already exited
		<-n.exited
	}
}
