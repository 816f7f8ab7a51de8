package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"

	"github.com/annal-project/annal/client"
)

var annalSystem = system{
	name: "annal", title: "Annal, fsync", durable: true, tool: annalTool,
	setups: onlySetup(func(ctx context.Context, binary, dir string, _ workload) (*server, error) {
		s, err := startAnnal(ctx, binary, dir)
		if err != nil {
			return nil, err
		}
		return &server{process: s.process, profile: s.profile, dial: func(ctx context.Context) (conn, error) { return s.dial(ctx) }}, nil
	}),
}

type annalServer struct {
	*process
	addr string
}

func annalData(dir string) string { return filepath.Join(dir, "data") }

// startAnnal returns as soon as /readyz answers 200.
func startAnnal(ctx context.Context, binary, dir string, flags ...string) (*annalServer, error) {
	addrs, err := freeAddrs(1)
	if err != nil {
		return nil, err
	}
	s := &annalServer{addr: addrs[0].String()}
	ready := func(ctx context.Context) error {
		_, err := s.status(ctx)
		return err
	}
	// These doors carry none of the load, and their fixed ports may be taken.
	env := []string{"ANNAL_RCP_LISTEN=off", "ANNAL_MDP_LISTEN=off"}
	args := append([]string{"serve", "--data", annalData(dir), "--listen", s.addr}, flags...)
	if s.process, err = startProcess(ctx, dir, env, ready, binary, args...); err != nil {
		return nil, err
	}
	return s, nil
}

type annalStatus struct {
	Position     int `json:"position"`
	IndexBacklog int `json:"index_backlog"`
}

func (s *annalServer) status(ctx context.Context) (status annalStatus, err error) {
	body, err := httpGet(ctx, s.addr, "/readyz")
	if err == nil {
		err = json.Unmarshal(body, &status)
	}
	return status, err
}

func (s *annalServer) profile(ctx context.Context, seconds int, file string) error {
	body, err := httpGet(ctx, s.addr, fmt.Sprintf("/debug/pprof/profile?seconds=%d", seconds))
	if err != nil {
		return err
	}
	return writeOutput(file, string(body))
}

// goMemory is in bytes.
type goMemory struct{ heap, stacks float64 }

var memStats = regexp.MustCompile(`(?s)^# HeapAlloc = (\d+)\n.*\n# Stack = (\d+) `)

// memory returns the heap as it stands, garbage included.
func (s *annalServer) memory(ctx context.Context) (goMemory, error) { return s.heapProfile(ctx, 0) }

// liveMemory collects twice, since pooled objects outlive one collection.
func (s *annalServer) liveMemory(ctx context.Context) (goMemory, error) {
	if _, err := s.heapProfile(ctx, 1); err != nil {
		return goMemory{}, err
	}
	return s.heapProfile(ctx, 1)
}

func (s *annalServer) heapProfile(ctx context.Context, gc int) (goMemory, error) {
	body, err := httpGet(ctx, s.addr, fmt.Sprintf("/debug/pprof/heap?debug=1&gc=%d", gc))
	if err != nil {
		return goMemory{}, err
	}
	fields := memStats.FindSubmatch(body[max(0, bytes.LastIndex(body, []byte("# HeapAlloc = "))):])
	if fields == nil {
		return goMemory{}, errors.New("the heap profile has no memory statistics")
	}
	heap, heapErr := strconv.ParseFloat(string(fields[1]), 64)
	stacks, stacksErr := strconv.ParseFloat(string(fields[2]), 64)
	return goMemory{heap, stacks}, errors.Join(heapErr, stacksErr)
}

type annalConn struct{ client *client.Client }

func (s *annalServer) dial(ctx context.Context) (annalConn, error) {
	c, err := client.Dial(ctx, s.addr, client.Options{})
	return annalConn{c}, err
}

func (c annalConn) publish(ctx context.Context, channel string, payload []byte) error {
	_, err := c.client.Publish(ctx, channel, client.JSON(payload))
	return err
}

func (c annalConn) publishAll(ctx context.Context, channel string, payloads [][]byte) error {
	acks := make([]*client.Pending, len(payloads))
	for i, payload := range payloads {
		var err error
		if acks[i], err = c.client.PublishAsync(ctx, channel, client.JSON(payload)); err != nil {
			return err
		}
	}
	for _, ack := range acks {
		if _, err := ack.Wait(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (c annalConn) subscribe(ctx context.Context, r *reader) error {
	return c.follow(ctx, r, client.SubscribeOptions{})
}

func (c annalConn) replay(ctx context.Context, r *reader) error {
	return c.follow(ctx, r, client.SubscribeOptions{FromStart: true})
}

func (c annalConn) follow(ctx context.Context, r *reader, opts client.SubscribeOptions) error {
	sub, err := c.client.Subscribe(ctx, r.channel, opts)
	if err != nil {
		return err
	}
	go func() {
		for {
			m, err := sub.Next(ctx)
			if err != nil {
				r.fail(err)
				return
			}
			if !accept(r, m.Payload.Data) { // a notice, such as a gap, fails the check too
				return
			}
		}
	}()
	return nil
}

func (c annalConn) close() { _ = c.client.Close() }
