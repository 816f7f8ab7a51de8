package wal

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
)

// VerifyOptions configure [Verify].
type VerifyOptions struct {
	FS FS
	// Visit is given each record, valid during the call, and the chain's value
	// after it. An error from it ends the check.
	Visit func(r *Record, chain Hash) error
	// Progress is told how many bytes have been checked.
	Progress func(done, total int64)
}

// Summary describes a log that [Verify] found whole.
type Summary struct {
	Segments int
	// Start is the head before the oldest record held.
	Start Head
	Head  Head
	// TornBytes is the length of an unfinished write at the end, never acknowledged.
	TornBytes int64
}

// Verify reads the whole log in dir, checks every checksum and recomputes the
// hash chain. It takes no lock and changes nothing, so it may run beside a server.
func Verify(ctx context.Context, dir string, opts VerifyOptions) (Summary, error) {
	if opts.FS == nil {
		opts.FS = Disk
	}
	before, err := listSegments(opts.FS, dir)
	if err != nil {
		return Summary{}, err
	}
	summary, err := verify(ctx, dir, opts)
	if err != nil && len(before) > 0 {
		if after, _ := listSegments(opts.FS, dir); len(after) > 0 && after[0].id.Compare(before[0].id) > 0 {
			return summary, errors.New("old segments were removed during the check: run it again")
		}
	}
	return summary, err
}

func verify(ctx context.Context, dir string, opts VerifyOptions) (Summary, error) {
	sv, err := surveyLog(opts.FS, dir)
	if err != nil || len(sv.segments) == 0 {
		return Summary{}, err
	}
	v := verifier{opts: opts, mark: sv.mark}
	v.Segments, v.Start, v.Head = len(sv.segments), sv.segments[0].previous, sv.segments[0].previous
	var done, total int64
	for _, s := range sv.segments {
		total += s.size.Load()
	}
	for i, s := range sv.segments {
		if err := ctx.Err(); err != nil {
			return v.Summary, err
		}
		if err := v.checkSegment(s, i == len(sv.segments)-1); err != nil {
			return v.Summary, err
		}
		if done += s.size.Load(); opts.Progress != nil {
			opts.Progress(done, total)
		}
	}
	return v.Summary, nil
}

type verifier struct {
	Summary
	opts   VerifyOptions
	mark   mark
	hasher hasher
}

func (v *verifier) checkSegment(s *segment, newest bool) error {
	if s.previous.Chain != v.Head.Chain || s.previous.ID.Compare(v.Head.ID) < 0 {
		return damage(s.path, 0, "segment does not continue the hash chain of the one before it")
	}
	v.Head = s.previous
	f, err := v.opts.FS.OpenFile(s.path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	size, err := f.Size()
	if err != nil {
		return err
	}
	scanner := newFrameScanner(f, s.path, s.segmentHeader, size)
	if newest {
		t, err := scanner.scanNewest(v.mark, func() error { return v.checkFrame(s, scanner) })
		v.TornBytes = int64(t.used)
		return err
	}
	for scanner.position < s.end() {
		if err := scanner.next(); err != nil {
			return err
		}
		if err := v.checkFrame(s, scanner); err != nil {
			return err
		}
	}
	at, want := int64(scanner.offsets.end), scanner.offsets.footer()
	got := make([]byte, len(want))
	if size-at == int64(len(want)) {
		if _, err := f.ReadAt(got, at); err != nil {
			return fmt.Errorf("read %s: %w", s.path, err)
		}
	}
	if !bytes.Equal(got, want) {
		return damage(s.path, at, "offset table does not match the records")
	}
	return nil
}

func (v *verifier) checkFrame(s *segment, scanner *frameScanner) error {
	err := scanner.each(func(r *Record, offset int64) error {
		if r.Form != Expired {
			if r.ID.Compare(v.Head.ID) <= 0 || r.Position == s.first() && r.ID != s.id {
				return damage(s.path, offset, "record %s is out of order", r.ID)
			}
			v.Head.ID = r.ID
		}
		v.Head.Chain = extendChain(v.Head.Chain, v.hasher.rehash(r))
		if v.opts.Visit != nil {
			return v.opts.Visit(r, v.Head.Chain)
		}
		return nil
	})
	if h := scanner.header; err == nil && v.Head.Chain != h.chain {
		return damage(s.path, int64(scanner.offsets.end-h.length-frameHeaderSize),
			"hash chain breaks within positions %d to %d: a record was changed", h.first, scanner.position-1)
	}
	return err
}
