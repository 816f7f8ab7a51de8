package cli

import (
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"golang.org/x/time/rate"
)

func dataCommands() []*cobra.Command {
	return []*cobra.Command{backupCommand(), restoreCommand(), repairCommand()}
}

// byteProgress shows how far long work has got: on a terminal in place, and elsewhere
// as a notice now and then.
type byteProgress struct {
	*statusLine
	cmd    *cobra.Command
	redraw rate.Sometimes
	noted  time.Time
}

const progressNoticeInterval = 10 * time.Second

func newByteProgress(cmd *cobra.Command) *byteProgress {
	return &byteProgress{statusLine: newStatusLine(cmd), cmd: cmd, redraw: rate.Sometimes{Interval: 100 * time.Millisecond}, noted: time.Now()}
}

// of returns the function to tell of one stage's progress. A total of 0 is unknown.
func (p *byteProgress) of(stage string) func(done, total int64) {
	return func(done, total int64) {
		p.redraw.Do(func() {
			text := stage + ": " + humanize.IBytes(uint64(done))
			if total > 0 {
				text += " of " + humanize.IBytes(uint64(total))
			}
			if p.show("%s", text); !isTerminal(p.cmd.ErrOrStderr()) && time.Since(p.noted) >= progressNoticeInterval {
				p.noted = time.Now()
				notef(p.cmd, "%s", text)
			}
		})
	}
}

// byteCounter reports what is written to it.
type byteCounter struct {
	done, total int64
	report      func(done, total int64)
}

func (c *byteCounter) Write(data []byte) (int, error) {
	c.done += int64(len(data))
	c.report(c.done, c.total)
	return len(data), nil
}
