package cli

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/human"
	"github.com/annal-project/annal/protocol/mtw"
)

var errInputTooLarge = fmt.Errorf("too large: a message holds at most %d MiB", mtw.MaxFrameBody>>20)

func parseKind(text string) (mtw.Kind, error) {
	for _, kind := range []mtw.Kind{mtw.KindText, mtw.KindJSON, mtw.KindBinary} {
		if strings.EqualFold(text, kind.String()) {
			return kind, nil
		}
	}
	return 0, errors.New("it must be text, json or binary")
}

// input is one message to publish, or the reason why there are no more.
type input struct {
	line    int // 0 if the message is not one of several lines
	payload client.Payload
	err     error
}

func argumentInput(text string, kind mtw.Kind) iter.Seq[input] {
	return func(yield func(input) bool) {
		yield(input{payload: client.Payload{Kind: kind, Data: []byte(text)}})
	}
}

func wholeInput(r io.Reader, kind mtw.Kind) iter.Seq[input] {
	if kind != mtw.KindBinary {
		r = human.NewTextReader(r)
	}
	return func(yield func(input) bool) {
		data, err := io.ReadAll(io.LimitReader(r, mtw.MaxFrameBody+1))
		if len(data) > mtw.MaxFrameBody {
			err = errInputTooLarge
		}
		yield(input{payload: client.Payload{Kind: kind, Data: data}, err: err})
	}
}

// lineInput yields each line that is not blank, without its line end.
func lineInput(r io.Reader, kind mtw.Kind) iter.Seq[input] {
	return func(yield func(input) bool) {
		scanner := bufio.NewScanner(human.NewTextReader(r))
		scanner.Buffer(make([]byte, 64<<10), mtw.MaxFrameBody)
		// After a failed read the scanner would offer the unfinished line too.
		scanner.Split(func(data []byte, atEOF bool) (int, []byte, error) {
			return bufio.ScanLines(data, atEOF && scanner.Err() == nil)
		})
		line := 1
		for ; scanner.Scan(); line++ {
			if len(bytes.TrimSpace(scanner.Bytes())) == 0 {
				continue
			}
			if !yield(input{line: line, payload: client.Payload{Kind: kind, Data: bytes.Clone(scanner.Bytes())}}) {
				return
			}
		}
		if err := scanner.Err(); errors.Is(err, bufio.ErrTooLong) {
			yield(input{line: line, err: errInputTooLarge})
		} else if err != nil {
			yield(input{line: line, err: err})
		}
	}
}
