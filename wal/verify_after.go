package wal

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
)

// VerifyAfter is [Verify] for what a log has gained since it had the given head.
func VerifyAfter(ctx context.Context, dir string, head Head, opts VerifyOptions) error {
	if opts.FS == nil {
		opts.FS = Disk
	}
	visit, joined := opts.Visit, false
	opts.FS = laterFS{opts.FS, head.Position()}
	opts.Visit = func(r *Record, chain Hash) error {
		if joined {
			return visit(r, chain)
		}
		joined = r.Position == head.Position() && chain == head.Chain
		return nil
	}
	_, err := verify(ctx, dir, opts)
	if err == nil && !joined {
		err = errors.New("the log no longer holds the head that it had a moment ago")
	}
	return err
}

// laterFS hides the segments that end before a position, and the mark that would miss them.
type laterFS struct {
	FS
	position uint64
}

func (l laterFS) List(dir string) ([]string, error) {
	names, err := l.FS.List(dir)
	for i, name := range slices.Backward(names) {
		if id, ok := parseSegmentName(name); ok && Position(id) <= l.position {
			return names[i:], err
		}
	}
	return names, err
}

func (l laterFS) OpenFile(name string, flag int) (File, error) {
	if filepath.Base(name) == markName {
		return nil, fs.ErrNotExist
	}
	return l.FS.OpenFile(name, flag)
}
