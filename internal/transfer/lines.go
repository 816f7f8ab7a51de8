// Package transfer moves messages between a server and files: JSON lines and MIST envelopes both ways, and CSV out.
package transfer

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/annal-project/annal/internal/human"
	"github.com/annal-project/annal/protocol/mtw"
)

// ErrTooLarge is the error for input that cannot fit in a message.
var ErrTooLarge = fmt.Errorf("too large: a message holds at most %d MiB", mtw.MaxFrameBody>>20)

// Line is a line of text without its line end. Text is the caller's to keep.
type Line struct {
	Number int
	Text   []byte
}

// Lines yields each line of UTF-8 or UTF-16 text that is not blank. A line ends at LF, CRLF or a
// lone CR. An error comes last, with the number of the line that could not be read.
func Lines(r io.Reader) iter.Seq2[Line, error] {
	return func(yield func(Line, error) bool) {
		scanner := bufio.NewScanner(human.NewTextReader(r))
		scanner.Buffer(make([]byte, 64<<10), mtw.MaxFrameBody)
		// A CR ends its line at once, so that a pipe's line does not wait for the next byte.
		afterCR, searched := false, 0
		scanner.Split(func(data []byte, atEOF bool) (int, []byte, error) {
			start := 0
			if afterCR && len(data) > 0 && data[0] == '\n' {
				start = 1
			}
			searched = max(searched, start)
			if i := bytes.IndexAny(data[searched:], "\r\n"); i >= 0 {
				end := searched + i
				afterCR, searched = data[end] == '\r', 0
				return end + 1, data[start:end], nil
			}
			// After a failed read, what is left is not a whole line.
			if searched = len(data); atEOF && scanner.Err() == nil {
				return len(data), data[start:], bufio.ErrFinalToken
			}
			return 0, nil, nil
		})
		number := 1
		for ; scanner.Scan(); number++ {
			if len(bytes.TrimSpace(scanner.Bytes())) > 0 && !yield(Line{number, bytes.Clone(scanner.Bytes())}, nil) {
				return
			}
		}
		if err := scanner.Err(); errors.Is(err, bufio.ErrTooLong) {
			yield(Line{Number: number}, ErrTooLarge)
		} else if err != nil {
			yield(Line{Number: number}, err)
		}
	}
}

// LinesUntil is [Lines] for input that may block: it ends with an error when ctx does.
func LinesUntil(ctx context.Context, r io.Reader) iter.Seq2[Line, error] {
	type result struct {
		line Line
		err  error
	}
	return func(yield func(Line, error) bool) {
		results, done := make(chan result), make(chan struct{})
		defer close(done)
		go func() { // a read cannot be cancelled, so nothing waits for this
			defer close(results)
			for line, err := range Lines(r) {
				select {
				case results <- result{line, err}:
				case <-done:
					return
				}
			}
		}()
		for last := 0; ; {
			select {
			case next, more := <-results:
				if last = next.line.Number; !more || !yield(next.line, next.err) {
					return
				}
			case <-ctx.Done():
				yield(Line{Number: last + 1}, context.Cause(ctx))
				return
			}
		}
	}
}
