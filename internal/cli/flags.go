package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/internal/human"
)

// parsedFlag is a flag that is checked as the command line is read, so that a
// bad value is a usage error that names its flag.
type parsedFlag[T any] struct {
	target *T
	parse  func(string) (T, error)
	text   string
}

func (f *parsedFlag[T]) Set(text string) (err error) {
	f.text = text
	*f.target, err = f.parse(text)
	return err
}

func (f *parsedFlag[T]) String() string { return f.text }
func (f *parsedFlag[T]) Type() string   { return "value" }

// addFlag defines a flag. Its default is given as text, or is "" for none.
func addFlag[T any](cmd *cobra.Command, target *T, parse func(string) (T, error), name, initial, usage string) {
	flag := &parsedFlag[T]{target: target, parse: parse}
	if initial != "" {
		if err := flag.Set(initial); err != nil {
			panic(fmt.Sprintf("default of --%s: %v", name, err))
		}
	}
	cmd.Flags().Var(flag, name, usage)
}

// atMostOne fails if more than one of the named flags was given.
func atMostOne(cmd *cobra.Command, names ...string) error {
	given := slices.DeleteFunc(names, func(name string) bool { return !cmd.Flags().Changed(name) })
	if len(given) > 1 {
		return usagef("give --%s or --%s, not both", given[0], given[1])
	}
	return nil
}

const sinceUsage = "Start at this `time`: RFC 3339, a date, Unix milliseconds or an age such as 2h; 0 is the beginning"

// parseSince never returns the zero time, which the client takes for "not given".
func parseSince(text string) (time.Time, error) {
	t, err := human.ParseTime(text, time.Now())
	if epoch := time.Unix(0, 0); t.Before(epoch) {
		t = epoch
	}
	return t, err
}

func parseID(text string) (string, error) {
	id, err := human.ParseULID(text)
	return id.String(), err
}

func parseTimeout(text string) (time.Duration, error) {
	d, err := human.ParseDuration(text)
	if err == nil && d == 0 {
		err = errors.New("it must be more than 0")
	}
	return d, err
}

// parseName refuses the empty text that an unset shell variable leaves, which
// would quietly turn the flag off.
func parseName(text string) (string, error) {
	if text == "" {
		return "", errors.New("it is empty")
	}
	return text, nil
}

func atLeast(least int) func(string) (int, error) {
	return func(text string) (int, error) {
		n, err := strconv.Atoi(text)
		if err != nil || n < least {
			return 0, fmt.Errorf("it must be a whole number, at least %d", least)
		}
		return n, nil
	}
}
