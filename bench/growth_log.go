package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/annal-project/annal/client"
)

const (
	pageSize      = 50
	sampleEvery   = 100 * time.Millisecond
	rebuildReport = "percent=" // marks the server's progress lines
)

// fill publishes the whole log without a pause, so that any debt the index has run up shows in the timed window.
func (t *growthTrial) fill(ctx context.Context) error {
	filled := make(chan struct{})
	group, groupCtx := errgroup.WithContext(ctx)
	group.Go(func() error { return t.watch(groupCtx, filled) })
	group.Go(func() error {
		defer close(filled)
		windowStart := t.load.size - t.window
		if _, err := t.load.publish(groupCtx, t.server, 0, windowStart); err != nil {
			return err
		}
		if t.profileFile != "" {
			group.Go(func() error { return t.server.profile(groupCtx, 3, t.profileFile) })
		}
		elapsed, err := t.load.publish(groupCtx, t.server, windowStart, t.load.size)
		if err == nil {
			t.result.PublishRate = float64(t.window) / elapsed.Seconds()
		}
		return err
	})
	if err := group.Wait(); err != nil {
		return err
	}
	live, err := t.server.liveMemory(ctx)
	if err != nil {
		return err
	}
	used, err := t.server.usage()
	t.result.LiveHeap, t.result.PeakRSS = live.heap, used.peakRSS
	return err
}

// watch keeps the largest index backlog and heap that it sees until done.
func (t *growthTrial) watch(ctx context.Context, done <-chan struct{}) error {
	ticker := time.NewTicker(sampleEvery)
	defer ticker.Stop()
	for {
		status, statusErr := t.server.status(ctx)
		memory, memoryErr := t.server.memory(ctx)
		if err := errors.Join(statusErr, memoryErr); err != nil {
			return err
		}
		t.result.PeakBacklog = max(t.result.PeakBacklog, float64(status.IndexBacklog))
		t.result.PeakHeap = max(t.result.PeakHeap, memory.heap)
		select {
		case <-done:
			return nil
		case <-ticker.C:
		}
	}
}

// timePages reads and checks each page in the older half of every quiet channel, once, from each log in turn.
func timePages(ctx context.Context, trials []*growthTrial) (err error) {
	clients, seconds := make([]*client.Client, len(trials)), make([][]float64, len(trials))
	for i, t := range trials {
		if clients[i], err = client.New(t.server.addr, client.Options{}); err != nil {
			return err
		}
		defer clients[i].Close()
	}
	for last := pageSize; last <= quietMessages/2; last += pageSize {
		for quiet := range quietChannels {
			for i, t := range trials {
				took, err := t.readPage(ctx, clients[i], quiet, last)
				if err != nil {
					return t.server.explain(err)
				}
				seconds[i] = append(seconds[i], took)
			}
		}
	}
	for i, t := range trials {
		if slices.Sort(seconds[i]); t.result.PageP50 == 0 { // they are read again after a rebuild, only to check them
			t.result.PageP50, t.result.PageP99 = percentile(seconds[i], 50), percentile(seconds[i], 99)
		}
		err = errors.Join(err, t.load.check(ctx, t.server))
	}
	return err
}

// readPage returns the seconds that the page which ends at a message took.
func (t *growthTrial) readPage(ctx context.Context, c *client.Client, quiet, last int) (float64, error) {
	channel := t.load.names[t.channels+quiet]
	start := time.Now()
	page, err := c.History(ctx, channel, client.HistoryOptions{Before: t.load.quietIDs[quiet][last], Limit: pageSize})
	seconds := time.Since(start).Seconds()
	r := &reader{channel: channel, got: last - pageSize, last: last, seen: func(int) {}, fail: func(e error) { err = e }}
	for _, m := range page.Messages {
		accept(r, m.Payload.Data)
	}
	if err == nil && r.got != last {
		err = fmt.Errorf("a page of %s ends at message %d, not %d", channel, r.got, last)
	}
	return seconds, err
}

// rebuild measures the files after a clean stop, and then starts the server without its index.
func (t *growthTrial) rebuild(ctx context.Context) error {
	if err := t.server.stop(); err != nil {
		return err
	}
	index := filepath.Join(annalData(t.dir), "index.db")
	logBytes, logErr := sizeOf(filepath.Join(annalData(t.dir), "wal"))
	indexBytes, indexErr := sizeOf(index)
	if err := errors.Join(logErr, indexErr, os.Remove(index)); err != nil {
		return err
	}
	t.result.LogOverhead = logBytes/float64(t.load.size) - messageSize
	t.result.IndexOverhead = indexBytes / float64(t.load.size)

	var err error
	if t.result.Rebuild, err = t.start(ctx); err != nil {
		return err
	}
	for _, line := range t.server.logLines() {
		if strings.Contains(line, rebuildReport) {
			t.result.RebuildReports++
		}
	}
	used, err := t.server.usage()
	if err != nil {
		return err
	}
	t.result.RebuildRSS = used.peakRSS
	return timePages(ctx, []*growthTrial{t})
}

// sizeOf adds up the lengths of the files at or under path, any preallocated space included.
func sizeOf(path string) (bytes float64, err error) {
	err = filepath.WalkDir(path, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			bytes += float64(info.Size())
		}
		return err
	})
	return bytes, err
}

// killUnderLoad times restarts. What a restart must read again depends on how far the index is behind, so the kills
// come after ever longer loads, up to the two checkpoints' worth at which the server pushes back.
func (t *growthTrial) killUnderLoad(ctx context.Context) error {
	for kill := range t.kills {
		before, err := t.server.status(ctx)
		if err != nil {
			return err
		}
		acked, err := t.loadAndKill(ctx, min(t.window, 2*checkpointRecords)*(kill+1)/t.kills)
		if err != nil {
			return err
		}
		seconds, err := t.start(ctx)
		if err != nil {
			return err
		}
		after, err := t.server.status(ctx)
		if err != nil {
			return err
		}
		if kept := after.Position - before.Position; kept < acked {
			return fmt.Errorf("%d messages were acknowledged before the kill, but the log gained only %d records", acked, kept)
		}
		t.result.Restarts = append(t.result.Restarts, seconds)
		// A clean stop empties the backlog, so that each kill depends on its own load alone.
		if err := t.restart(ctx); err != nil {
			return err
		}
	}
	return nil
}

// loadAndKill kills the server once it has acknowledged n more messages, and returns how many it had in the end.
func (t *growthTrial) loadAndKill(ctx context.Context, n int) (int, error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	before := t.load.acked.Load()
	ended := make(chan error, 1)
	go func() {
		_, err := t.load.publish(ctx, t.server, int(before), math.MaxInt)
		ended <- err
	}()
	for t.load.acked.Load() < before+int64(n) {
		select {
		case err := <-ended:
			return 0, err
		case <-t.server.exited:
			return 0, t.server.endedError()
		case <-time.After(time.Millisecond):
		}
	}
	t.server.kill()
	stop()
	<-ended //nolint:errcheck // the kill caused it
	return int(t.load.acked.Load() - before), nil
}

func (t *growthTrial) restart(ctx context.Context) error {
	if err := t.server.stop(); err != nil {
		return err
	}
	_, err := t.start(ctx)
	return err
}
