package main

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/annal-project/annal/client"
)

// A runLoad is the workers and viewers of the runs, which are numbered from 0. Every chunk has a time at which it is due,
// and its latency counts from then, so a stall anywhere shows in each chunk that it holds up.
type runLoad struct {
	agentRuns
	ctx     context.Context
	fail    context.CancelCauseFunc
	clients []*client.Client
	viewers sync.WaitGroup

	begun     chan struct{} // closed once start is set
	start     time.Time
	latencies []float64 // in seconds, by run and then by chunk
}

func newRunLoad(ctx context.Context, a agentRuns) *runLoad {
	l := &runLoad{agentRuns: a, begun: make(chan struct{})}
	l.ctx, l.fail = context.WithCancelCause(ctx)
	l.latencies = make([]float64, a.Runs*l.chunks())
	return l
}

func (l *runLoad) chunks() int { return l.Rate * l.Seconds }

// due spreads the runs evenly over the time between two chunks.
func (l *runLoad) due(run, chunk int) time.Time {
	return l.start.Add(time.Duration(chunk*l.Runs+run) * time.Second / time.Duration(l.Runs*l.Rate))
}

// appendChunk makes a text about as long as a model's word or two.
func appendChunk(dst []byte, run, chunk int) []byte {
	dst = append(strconv.AppendInt(dst, int64(run), 10), '.')
	return append(strconv.AppendInt(dst, int64(chunk), 10), ' ')
}

// open returns once every run has its worker and its viewer.
func (l *runLoad) open(server *annalServer) error {
	for range l.Workers + l.Viewers {
		conn, err := server.dial(l.ctx)
		if err != nil {
			return err
		}
		l.clients = append(l.clients, conn.client)
	}
	opts := client.WorkerOptions{Agent: "bench", Concurrency: (l.Runs + l.Workers - 1) / l.Workers}
	for _, c := range l.clients[:l.Workers] {
		go func() { l.fail(c.Work(l.ctx, opts, l.produce)) }()
	}
	for n := range l.Runs {
		run, err := l.clients[l.Workers+n%l.Viewers].Ask(l.ctx, client.Task{Agent: opts.Agent, Payload: client.Text(strconv.Itoa(n))})
		for event := (client.RunEvent{}); err == nil && event.State != "running"; {
			event, err = run.Next(l.ctx)
		}
		if err != nil {
			return cause(l.ctx, err)
		}
		l.viewers.Go(func() {
			if err := l.view(n, run.Next); err != nil {
				l.fail(fmt.Errorf("run %d: %w", n, err))
			}
		})
	}
	return nil
}

// stream returns the time from when the first chunk was due until every run had ended.
func (l *runLoad) stream() (time.Duration, error) {
	l.start = time.Now().Add(50 * time.Millisecond) // for the workers to wake and set their timers
	close(l.begun)
	l.viewers.Wait()
	return time.Since(l.start), context.Cause(l.ctx)
}

func (l *runLoad) produce(ctx context.Context, job *client.Job) error {
	run, err := strconv.Atoi(job.Text())
	if err != nil {
		return err
	}
	select {
	case <-l.begun:
	case <-ctx.Done():
		return ctx.Err()
	}
	var text []byte
	for chunk := range l.chunks() {
		time.Sleep(time.Until(l.due(run, chunk)))
		text = appendChunk(text[:0], run, chunk)
		if _, err := job.Write(text); err != nil {
			return err
		}
	}
	return nil
}

// view fails unless the events are exactly the run's chunks, in order, and its completion.
func (l *runLoad) view(run int, next func(context.Context) (client.RunEvent, error)) error {
	select {
	case <-l.begun:
	case <-l.ctx.Done():
		return l.ctx.Err()
	}
	var want []byte
	for chunk := range l.chunks() {
		event, err := next(l.ctx)
		if err != nil {
			return err
		}
		l.latencies[run*l.chunks()+chunk] = time.Since(l.due(run, chunk)).Seconds()
		if want = appendChunk(want[:0], run, chunk); event.Text != string(want) {
			return fmt.Errorf("want the chunk %q, got %.300s", want, event.Message.Raw)
		}
	}
	event, err := next(l.ctx)
	if err == nil && event.State != "completed" {
		err = fmt.Errorf("want the completion, got %.300s", event.Message.Raw)
	}
	return err
}

func (l *runLoad) close() {
	l.fail(nil)
	var closing sync.WaitGroup
	for _, c := range l.clients {
		closing.Go(func() { _ = c.Close() })
	}
	closing.Wait()
}
