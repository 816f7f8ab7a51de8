package human

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"
	"unicode/utf8"
)

func encodeUTF16(s string, order binary.AppendByteOrder) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func markedForms(text string) []string {
	return []string{
		markUTF8 + text,
		markUTF16LE + encodeUTF16(text, binary.LittleEndian),
		markUTF16BE + encodeUTF16(text, binary.BigEndian),
	}
}

func wantText(t *testing.T, source io.Reader, want string) {
	t.Helper()
	if got, err := io.ReadAll(NewTextReader(source)); err != nil || string(got) != want {
		t.Errorf("got %.80q, %v; want %.80q", got, err, want)
	}
}

func TestTextReaderDecodes(t *testing.T) {
	for _, text := range []string{
		"", "hi", "a: 1\r\nb: é\r\n", "привет\n", "日本語です一\n", "😀 \ufffd ok\n", strings.Repeat("x😀\n", 5000),
	} {
		for _, form := range markedForms(text) {
			wantText(t, strings.NewReader(form), text)
			wantText(t, iotest.OneByteReader(strings.NewReader(form)), text)
		}
		wantText(t, strings.NewReader(text), text)
		wantText(t, strings.NewReader(encodeUTF16(text, binary.LittleEndian)), text)
		wantText(t, strings.NewReader(encodeUTF16(text, binary.BigEndian)), text)
	}
}

func TestTextReaderLeavesOtherBytesAlone(t *testing.T) {
	for _, text := range []string{"caf\xe9\n", "\xef", "\xef\xbb", "\xff", "\x00", "ab\x00\n", "a\x00bcdef\n", "a" + markUTF8} {
		wantText(t, strings.NewReader(text), text)
	}
}

func TestTextReaderRefusesBrokenText(t *testing.T) {
	for input, want := range map[string]error{
		markUTF16LE + "a\x00b":        errBadUTF16,
		markUTF16LE + "\x3d\xd8":      errBadUTF16,
		markUTF16LE + "\x3d\xd8a\x00": errBadUTF16,
		markUTF16BE + "\xde\x00\x00a": errBadUTF16,
		markUTF32LE + "a\x00\x00\x00": errUTF32,
		markUTF32BE + "\x00\x00\x00a": errUTF32,
	} {
		if _, err := io.ReadAll(NewTextReader(strings.NewReader(input))); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", input, err, want)
		}
	}
}

// A read beyond the line would block on a real pipe; here it fails the test.
func TestTextReaderDoesNotReadAhead(t *testing.T) {
	for _, line := range []string{"\n", "a\n"} {
		for _, form := range append(markedForms(line), line) {
			source := io.MultiReader(strings.NewReader(form), forbiddenReader{t})
			got := make([]byte, len(line))
			if _, err := io.ReadFull(NewTextReader(source), got); err != nil || string(got) != line {
				t.Errorf("%q: got %q, %v", form, got, err)
			}
		}
	}
}

type forbiddenReader struct{ t *testing.T }

func (f forbiddenReader) Read([]byte) (int, error) {
	f.t.Error("read past the line")
	return 0, io.EOF
}

func FuzzTextReader(f *testing.F) {
	for _, form := range markedForms("héllo 😀\r\n") {
		f.Add([]byte(form))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		got, err := io.ReadAll(NewTextReader(bytes.NewReader(input)))
		if err == nil && !utf8.Valid(got) && !bytes.HasSuffix(input, got) {
			t.Fatalf("%q was changed to invalid UTF-8: %q", input, got)
		}
		if utf8.Valid(input) && !bytes.Contains(input, []byte{0}) {
			wantText(t, bytes.NewReader(input), strings.TrimPrefix(string(input), markUTF8))
			for _, form := range markedForms(string(input)) {
				wantText(t, strings.NewReader(form), string(input))
			}
		}
	})
}
