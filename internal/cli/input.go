package cli

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/human"
	"github.com/annal-project/annal/internal/transfer"
	"github.com/annal-project/annal/protocol/mtw"
)

func addKind(cmd *cobra.Command) *mtw.Kind {
	kind := new(mtw.Kind)
	addFlag(cmd, kind, parseKind, "kind", "text", "Payload `kind`: text, json or binary")
	return kind
}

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
			err = transfer.ErrTooLarge
		}
		yield(input{payload: client.Payload{Kind: kind, Data: data}, err: err})
	}
}

// lineInput yields each line that is not blank, without its line end.
func lineInput(r io.Reader, kind mtw.Kind) iter.Seq[input] {
	return func(yield func(input) bool) {
		for line, err := range transfer.Lines(r) {
			if !yield(input{line: line.Number, payload: client.Payload{Kind: kind, Data: line.Text}, err: err}) {
				return
			}
		}
	}
}

// receive hands inputs over until they or ctx end. A read of standard input cannot be cancelled, so nothing waits for it.
func receive(ctx context.Context, inputs iter.Seq[input]) iter.Seq[input] {
	next := make(chan input)
	go func() {
		defer close(next)
		for in := range inputs {
			select {
			case next <- in:
			case <-ctx.Done():
				return
			}
		}
	}()
	return func(yield func(input) bool) {
		for {
			var in input
			var more bool
			select {
			case in, more = <-next:
			case <-ctx.Done():
			}
			if !more {
				if ctx.Err() != nil {
					yield(input{err: context.Cause(ctx)})
				}
				return
			}
			if !yield(in) {
				return
			}
		}
	}
}

// readPayload returns the argument, if there is one and it is not "-", and otherwise all of standard input.
// Text from there loses its last line end, as it would in the shell's $(...).
func readPayload(cmd *cobra.Command, args []string, kind mtw.Kind) (client.Payload, error) {
	if len(args) > 0 && args[0] != "-" {
		return client.Payload{Kind: kind, Data: []byte(args[0])}, nil
	}
	noteTyping(cmd, cmd.InOrStdin())
	var in input
	for in = range receive(cmd.Context(), wholeInput(cmd.InOrStdin(), kind)) {
		break
	}
	if kind == mtw.KindText {
		in.payload.Data = bytes.TrimSuffix(bytes.TrimSuffix(in.payload.Data, []byte("\n")), []byte("\r"))
	}
	if in.err == nil && len(in.payload.Data) == 0 && len(args) == 0 {
		return in.payload, usagef("missing TEXT, and standard input is empty")
	}
	return in.payload, in.err
}

func noteTyping(cmd *cobra.Command, in io.Reader) {
	if isTerminal(in) {
		notef(cmd, "reading standard input; end with Ctrl-D")
	}
}

// prompter asks questions on a terminal.
type prompter struct {
	cmd     *cobra.Command
	answers chan string // closed when the input ends
}

// newPrompter returns nil if there is nobody to ask.
func newPrompter(cmd *cobra.Command) *prompter {
	if !isTerminal(cmd.InOrStdin()) || !isTerminal(cmd.ErrOrStderr()) {
		return nil
	}
	return &prompter{cmd: cmd}
}

// ask shows the question, and returns where its answer will come.
func (p *prompter) ask(question string) <-chan string {
	fmt.Fprint(p.cmd.ErrOrStderr(), human.Printable(question))
	if p.answers == nil {
		p.answers = make(chan string)
		go func() {
			defer close(p.answers)
			for lines := bufio.NewScanner(p.cmd.InOrStdin()); lines.Scan(); {
				p.answers <- lines.Text()
			}
		}()
	}
	return p.answers
}
