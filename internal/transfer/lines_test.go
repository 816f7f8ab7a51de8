package transfer

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func readLines(r io.Reader) (got []string) {
	for line, err := range Lines(r) {
		if err != nil {
			line.Text = []byte(err.Error())
		}
		got = append(got, fmt.Sprintf("%d %s", line.Number, line.Text))
	}
	return got
}

func TestLinesEndInAnyWay(t *testing.T) {
	for text, want := range map[string][]string{
		"":                         nil,
		"a\nb\r\nc\rd":             {"1 a", "2 b", "3 c", "4 d"},
		"a\r\n\r\n \t\r\rb\r\n":    {"1 a", "5 b"},
		"\n\ra\r":                  {"3 a"},
		"\uFEFF a \n":              {"1  a "},
		"\xff\xfea\x00\r\x00b\x00": {"1 a", "2 b"},
	} {
		for _, r := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
			if got := readLines(r); !slices.Equal(got, want) {
				t.Errorf("%q gave %q, want %q", text, got, want)
			}
		}
	}
}

func TestLinesLeaveOutOneThatWasCutShort(t *testing.T) {
	got := readLines(io.MultiReader(strings.NewReader("a\r\nb"), iotest.ErrReader(errors.New("cut"))))
	if want := []string{"1 a", "2 cut"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestCarriageReturnEndsALineAtOnce(t *testing.T) {
	r, w := io.Pipe()
	go fmt.Fprint(w, "a\r")
	for line, err := range Lines(r) {
		if string(line.Text) != "a" || err != nil {
			t.Errorf("got %q, %v", line.Text, err)
		}
		w.Close()
	}
}
