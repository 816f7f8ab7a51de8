package cli

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/human"
	"github.com/annal-project/annal/protocol/mtw"
)

// output is a command's standard output, as lines for people or as JSON lines.
// A failed write is remembered, and returned by flush.
type output struct {
	*bufio.Writer
	json     bool
	terminal bool
	scratch  bytes.Buffer
}

// addOutput gives cmd --json. The output is ready once the command runs.
func addOutput(cmd *cobra.Command) *output {
	out := new(output)
	cmd.Flags().BoolVar(&out.json, "json", false, "Print JSON, one object per line")
	cmd.PreRun = func(cmd *cobra.Command, _ []string) {
		out.open(cmd.OutOrStdout())
	}
	return out
}

func newOutput(w io.Writer) *output {
	out := new(output)
	out.open(w)
	return out
}

func (o *output) open(w io.Writer) {
	o.Writer, o.terminal = bufio.NewWriterSize(w, 64<<10), isTerminal(w)
}

func (o *output) flush() error {
	if err := o.Flush(); err != nil {
		return fmt.Errorf("write output: %w", err)
	}
	return nil
}

// result prints and flushes one result, in whichever form was asked for.
func (o *output) result(value any, text string) error {
	if !o.json {
		fmt.Fprintln(o, text)
	} else if err := o.value(value); err != nil {
		return err
	}
	return o.flush()
}

// item prints one line of a result, in whichever form was asked for.
func (o *output) item(value any, text string) error {
	if o.json {
		return o.value(value)
	}
	return o.line(text)
}

func (o *output) value(value any) error {
	raw, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return o.raw(raw)
}

// raw prints JSON on one line, leaving its numbers, escapes and key order alone.
func (o *output) raw(raw []byte) error {
	o.scratch.Reset()
	if err := json.Compact(&o.scratch, raw); err != nil {
		return err
	}
	line := o.scratch.Bytes()
	if o.terminal {
		line = escapeJSON(line)
	}
	_, err := o.Write(append(line, '\n'))
	return err
}

// escapeJSON respells the characters that JSON allows in a string but that a
// terminal would act on. The value stays the same.
func escapeJSON(line []byte) []byte {
	var escaped []byte
	for _, r := range string(line) {
		if human.Unprintable(r) {
			escaped = fmt.Appendf(escaped, `\u%04x`, r)
		} else {
			escaped = append(escaped, string(r)...)
		}
	}
	return escaped
}

// line prints the words that are not empty, made safe for a terminal.
func (o *output) line(words ...string) error {
	words = slices.DeleteFunc(words, func(word string) bool { return word == "" })
	_, err := fmt.Fprintln(o, human.Printable(strings.Join(words, " ")))
	return err
}

// formatTime gives a time that --since reads back.
func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func formatMillis(unixMilli int64) string { return formatTime(time.UnixMilli(unixMilli)) }

func formatPayload(p client.Payload) string {
	switch p.Kind {
	case mtw.KindBinary:
		return fmt.Sprintf("(binary, %s)", count(len(p.Data), "byte"))
	case mtw.KindJSON:
		var compact bytes.Buffer
		if json.Compact(&compact, p.Data) == nil {
			return compact.String()
		}
	}
	return string(p.Data)
}

// shorten cuts text to at most n characters and an ellipsis.
func shorten(text string, n int) string {
	for i := range text {
		if n--; n < 0 {
			return text[:i] + "…"
		}
	}
	return text
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// notef prints one line on standard error, made safe for a terminal.
func notef(cmd *cobra.Command, format string, args ...any) {
	fmt.Fprintln(cmd.ErrOrStderr(), "annal: "+human.Printable(fmt.Sprintf(format, args...)))
}

func isTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// statusLine shows progress on standard error, if that is a terminal.
type statusLine struct {
	w     io.Writer
	width int
}

func newStatusLine(cmd *cobra.Command) *statusLine {
	if !isTerminal(cmd.ErrOrStderr()) {
		return &statusLine{w: io.Discard}
	}
	return &statusLine{w: cmd.ErrOrStderr()}
}

func (s *statusLine) show(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	s.width = max(s.width, len(text))
	fmt.Fprintf(s.w, "%-*s\r", s.width, text)
}

func (s *statusLine) clear() {
	if s.width > 0 {
		s.show("")
	}
}

// tell reports progress that is not counted in bytes. text is called only now and then.
func (p *byteProgress) tell(text func() string) {
	p.redraw.Do(func() {
		if p.show("%s", text()); !isTerminal(p.cmd.ErrOrStderr()) && time.Since(p.noted) >= progressNoticeInterval {
			p.noted = time.Now()
			notef(p.cmd, "%s", text())
		}
	})
}
