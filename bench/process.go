package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
)

const (
	startTimeout = 10 * time.Minute // long enough to rebuild a large index
	stopTimeout  = time.Minute
)

// A process is a server that we started. Its output goes to server.log in its folder.
type process struct {
	cmd     *exec.Cmd
	logFile string
	started time.Time
	exited  chan struct{}
	// companions are the rest of its cluster. They are killed with it, and their usage counts as its own.
	companions []*process
}

// startProcess runs binary in dir and returns once ready succeeds.
func startProcess(ctx context.Context, dir string, env []string, ready func(context.Context) error, binary string, args ...string) (*process, error) {
	p := &process{cmd: exec.Command(binary, args...), logFile: filepath.Join(dir, "server.log"), exited: make(chan struct{})}
	log, err := os.Create(p.logFile)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr = dir, log, log
	p.cmd.Env = append(slices.DeleteFunc(os.Environ(), isServerSetting), env...)
	p.cmd.SysProcAttr = dieWithParent()
	p.started = time.Now()
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = p.cmd.Wait() // the outcome is in cmd.ProcessState
		close(p.exited)
	}()
	if err := p.await(ctx, ready); err != nil {
		p.kill()
		return nil, p.explain(fmt.Errorf("start %s: %w", filepath.Base(binary), err))
	}
	return p, nil
}

// isServerSetting picks out variables that would silently change what is measured.
func isServerSetting(variable string) bool {
	return strings.HasPrefix(variable, "ANNAL_") || strings.HasPrefix(variable, "CENTRIFUGO_")
}

// await polls until condition succeeds.
func (p *process) await(ctx context.Context, condition func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for {
		err := condition(ctx)
		if err == nil {
			return nil
		}
		select {
		case <-p.exited:
			return p.endedError()
		case <-ctx.Done():
			return errors.Join(context.Cause(ctx), err)
		case <-time.After(2 * time.Millisecond):
		}
	}
}

// endedError may be called once exited is closed.
func (p *process) endedError() error { return fmt.Errorf("the server ended: %v", p.cmd.ProcessState) }

func (p *process) kill() {
	_ = p.cmd.Process.Kill() // fails only if it has ended already
	<-p.exited
	killAll(p.companions)
}

// stop asks for a clean shutdown and fails if there is none.
func (p *process) stop() error {
	if err := p.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	select {
	case <-p.exited:
	case <-time.After(stopTimeout):
		p.kill()
	}
	if !p.cmd.ProcessState.Success() {
		return fmt.Errorf("stop the server: %v", p.cmd.ProcessState)
	}
	return nil
}

func (p *process) logLines() []string {
	log, _ := os.ReadFile(p.logFile) // an unreadable log has no lines
	return slices.Collect(strings.Lines(string(log)))
}

// explain adds the end of the server's output to err.
func (p *process) explain(err error) error {
	lines := p.logLines()
	if len(lines) == 0 {
		return err
	}
	return fmt.Errorf("%w\nthe server's last output:\n%s", err, strings.Join(lines[max(0, len(lines)-10):], ""))
}

// usage is what a process has consumed so far.
type usage struct {
	cpuSeconds   float64 // user and system, in steps of 10 ms
	rss, peakRSS float64 // bytes
}

func (p *process) usage() (usage, error) {
	total, err := usageOf(p.cmd.Process.Pid)
	for _, companion := range p.companions {
		u, failure := companion.usage()
		total, err = usage{total.cpuSeconds + u.cpuSeconds, total.rss + u.rss, total.peakRSS + u.peakRSS}, errors.Join(err, failure)
	}
	return total, err
}

func usageOf(pid int) (usage, error) {
	proc, err := procfs.NewProc(pid)
	if err != nil {
		return usage{}, err
	}
	stat, err := proc.Stat()
	if err != nil {
		return usage{}, err
	}
	status, err := proc.NewStatus()
	if err != nil {
		return usage{}, err
	}
	return usage{cpuSeconds: stat.CPUTime(), rss: float64(status.VmRSS), peakRSS: float64(status.VmHWM)}, nil
}

// settle waits, for ten seconds at most, until the server has finished its background work.
func (p *process) settle() error {
	const step = 200 * time.Millisecond
	previous := -1.0
	for range 10 * time.Second / step {
		now, err := p.usage()
		if err != nil || now.cpuSeconds-previous < 0.015 {
			return err
		}
		previous = now.cpuSeconds
		time.Sleep(step)
	}
	return nil
}

// freeAddrs returns n different loopback addresses that nothing listens on.
func freeAddrs(n int) ([]*net.TCPAddr, error) {
	addrs := make([]*net.TCPAddr, n)
	for i := range addrs {
		l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			return nil, err
		}
		defer l.Close()
		addrs[i] = l.Addr().(*net.TCPAddr)
	}
	return addrs, nil
}

// httpGet returns the body of a 200 answer.
func httpGet(ctx context.Context, addr, path string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr+path, http.NoBody)
	if err != nil {
		return nil, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("GET %s: %s: %.200q", path, resp.Status, body)
	}
	return body, err
}

// listening succeeds once every address accepts a connection.
func listening(addrs ...*net.TCPAddr) func(context.Context) error {
	return func(ctx context.Context) error {
		for _, addr := range addrs {
			c, err := new(net.Dialer).DialContext(ctx, "tcp", addr.String())
			if err != nil {
				return err
			}
			_ = c.Close()
		}
		return nil
	}
}
