package wal

import (
	"errors"
	"fmt"
)

var (
	// ErrLocked is returned when another process has the log open.
	ErrLocked = errors.New("in use by another process")
	// ErrClosed is returned by a log that has been closed.
	ErrClosed = errors.New("log is closed")
)

// DamageError reports that synced data is no longer as it was written.
type DamageError struct {
	File   string
	Offset int64
	Cause  string
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("log is damaged: %s at offset %d: %s", e.File, e.Offset, e.Cause)
}

func damage(file string, offset int64, format string, args ...any) *DamageError {
	return &DamageError{File: file, Offset: offset, Cause: fmt.Sprintf(format, args...)}
}
