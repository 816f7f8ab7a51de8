// Embed keeps a to-do list in a broker inside its own process, with no server and no
// port. Each change is a message, and the list is what replaying them gives.
//
//	go run ./examples/embed add buy milk
//	go run ./examples/embed done 1
//	go run ./examples/embed
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

const channel = "todo"

// change adds a task, whose number is the message's seq, or finishes one.
type change struct {
	Add  string `json:"add,omitempty"`
	Done uint64 `json:"done,omitempty"`
}

func main() {
	dir := flag.String("data", "annal-data", "`folder` for the log")
	flag.Parse()
	if err := run(context.Background(), *dir, flag.Args(), os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "embed:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, dir string, args []string, out io.Writer) (err error) {
	b, err := broker.Open(ctx, dir, broker.Options{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.Close()) }()

	// The program vouches for the principal, whose id the log keeps with each message.
	session, err := b.Connect(broker.Peer{Principal: broker.Principal{ID: "todo", Admin: true}})
	if err != nil {
		return err
	}
	defer session.Close("normal")

	list := &todoList{session: session, tasks: map[uint64]string{}}
	if err := list.catchUp(); err != nil {
		return err
	}
	if len(args) > 0 {
		c, err := list.parse(args[0], strings.Join(args[1:], " "))
		if err != nil {
			return err
		}
		if err := list.record(ctx, c); err != nil {
			return err
		}
	}
	for _, number := range slices.Sorted(maps.Keys(list.tasks)) {
		fmt.Fprintf(out, "%d %q\n", number, list.tasks[number])
	}
	return nil
}

// todoList is the channel's state as of cursor.
type todoList struct {
	session *broker.Session
	cursor  ulid.ULID // zero is the start
	tasks   map[uint64]string
}

func (l *todoList) catchUp() error {
	for {
		page, err := l.session.History(channel, broker.Range{After: &l.cursor})
		if err != nil {
			return err
		}
		for _, m := range page.Messages {
			if l.cursor = m.ID; m.Deleted {
				continue
			}
			var c change
			if err := json.Unmarshal(m.Payload.Data, &c); err != nil {
				return fmt.Errorf("message %s: %w", m.ID, err)
			}
			if c.Add != "" {
				l.tasks[m.Seq] = c.Add
			}
			delete(l.tasks, c.Done)
		}
		if !page.HasMore {
			return nil
		}
	}
}

func (l *todoList) parse(verb, rest string) (change, error) {
	switch {
	case verb == "add" && rest != "":
		return change{Add: rest}, nil
	case verb == "done":
		number, err := strconv.ParseUint(rest, 10, 64)
		if err != nil || l.tasks[number] == "" {
			return change{}, fmt.Errorf("no open task has the number %q", rest)
		}
		return change{Done: number}, nil
	}
	return change{}, errors.New(`say "add TEXT", "done NUMBER" or nothing`)
}

// record returns once the change is on disk, and the list shows it.
func (l *todoList) record(ctx context.Context, c change) error {
	data, err := json.Marshal(c)
	if err != nil {
		return err
	}
	if _, err := l.session.Publish(ctx, broker.Publish{Channel: channel, Payload: mtw.Payload{Kind: mtw.KindJSON, Data: data}}); err != nil {
		return err
	}
	return l.catchUp()
}
