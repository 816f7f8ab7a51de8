package mtw

import (
	"bytes"
	"errors"
	"strings"
	"testing"
)

func TestFramesOnTheWire(t *testing.T) {
	data := AppendFrame(AppendFrame(nil, FrameRaw, []byte{1, 2, 3}), FramePing, nil)
	if want := "MTW\x01\x02\x00\x00\x00\x03\x01\x02\x03" + "MTW\x01\x03\x00\x00\x00\x00"; string(data) != want {
		t.Fatalf("encoded %q, want %q", data, want)
	}
	kind, body, rest, err := NextFrame(data)
	if err != nil || kind != FrameRaw || string(body) != "\x01\x02\x03" {
		t.Fatalf("first frame: %d %q %v", kind, body, err)
	}
	_ = append(body, 'x') // must not reach the next frame
	if kind, body, rest, err = NextFrame(rest); err != nil || kind != FramePing || len(body)+len(rest) > 0 {
		t.Fatalf("second frame: %d %q %q %v", kind, body, rest, err)
	}
}

func TestBadFrames(t *testing.T) {
	for input, want := range map[string]string{
		"":                              "header is cut short",
		"MTW\x01\x01\x00\x00\x00":       "header is cut short",
		`{"type":"ping"}`:               "as a text message",
		"MTW\x02\x01\x00\x00\x00\x00":   "version is 2",
		"MTW\x01\x00\x00\x00\x00\x00":   "unknown frame type 0",
		"MTW\x01\x05\x00\x00\x00\x00":   "unknown frame type 5",
		"MTW\x01\x01\x00\x00\x00\x03{}": "cut short: 2 of 3",
		"MTW\x01\x01\xff\xff\xff\xff":   "4294967295 bytes",
	} {
		_, _, _, err := NextFrame([]byte(input))
		wantError(t, input, err, want)
	}
}

func TestFrameSizeLimit(t *testing.T) {
	if _, body, _, err := NextFrame(AppendFrame(nil, FrameJSON, make([]byte, MaxFrameBody))); err != nil || len(body) != MaxFrameBody {
		t.Errorf("largest frame: %d bytes, %v", len(body), err)
	}
	_, body, _, err := NextFrame(append(AppendFrameHeader(nil, FrameJSON, MaxFrameBody+1), `{"id":"a"`...))
	if !errors.Is(err, ErrTooLarge) || string(body) != `{"id":"a"` {
		t.Errorf("oversized frame: %q, %v", body, err)
	}
}

func FuzzNextFrame(f *testing.F) {
	f.Add(AppendFrame(AppendFrame(nil, FrameJSON, []byte("{}")), FramePong, nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		kind, body, rest, err := NextFrame(data)
		if again := append(AppendFrame(nil, kind, body), rest...); err == nil && !bytes.Equal(again, data) {
			t.Errorf("%q came back as %q", data, again)
		}
	})
}

func wantError(t *testing.T, input string, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%.80q: got error %v, want one with %q", input, err, want)
	}
}
