package rcp_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"testing"

	"github.com/annal-project/annal/protocol/rcp"
)

const (
	ping      = `{"type":"request","id":"7","op":"PING"}`
	pingFrame = "RCPX\x00\x01\x00\x01\x00\x00\x00\x00\x00\x27\x41\x3b\xeb\x46" + ping
)

func read(mode rcp.Mode, input []byte, limit int) ([]byte, error) {
	return mode.Read(bufio.NewReaderSize(bytes.NewReader(input), 16), limit)
}

func TestFrames(t *testing.T) {
	if got := rcp.Binary.Append(nil, []byte(ping)); string(got) != pingFrame {
		t.Errorf("got %q", got)
	}
	extended := "RCPX\x00\x01\x00\x0e\x00\x02\x00\x00\x00\x27none" + "xx" + ping
	for _, frame := range []string{pingFrame, extended} {
		if got, err := read(rcp.Binary, []byte(frame), len(ping)); string(got) != ping || err != nil {
			t.Errorf("%q: got %q, %v", frame, got, err)
		}
	}
	for name, at := range map[string]int{"magic": 0, "version": 5, "flags": 7, "length": 12, "checksum": 17, "payload": 30} {
		frame := []byte(pingFrame)
		frame[at] ^= 0x10
		if _, err := read(rcp.Binary, frame, len(ping)); !errors.Is(err, rcp.ErrMalformed) {
			t.Errorf("a wrong %s gave %v", name, err)
		}
	}
	if _, err := read(rcp.Lines, []byte(ping+"\n"), len(ping)-1); !errors.Is(err, rcp.ErrMalformed) {
		t.Errorf("a long line gave %v", err)
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte(pingFrame))
	f.Add([]byte("\r\n" + ping + "\n"))
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, mode := range []rcp.Mode{rcp.Binary, rcp.Lines} {
			if message, err := read(mode, input, 1024); err == nil {
				if again, err := read(mode, mode.Append(nil, message), 1024); err != nil || !bytes.Equal(again, message) {
					t.Fatalf("%q came back as %q, %v", message, again, err)
				}
			}
		}
	})
}

func FuzzRequest(f *testing.F) {
	f.Add([]byte(ping))
	f.Add([]byte(`{"type":"request","id":"\"é","op":"X","params":{"a":["b"],"a":[1,{}]}}`))
	f.Fuzz(func(t *testing.T, message []byte) {
		request, err := rcp.DecodeRequest(message)
		if errors.Is(err, rcp.ErrMalformed) {
			return
		}
		request.Params.Texts("a", 4)
		request.Params.Version("a")
		var sent map[string]json.RawMessage
		var id string
		var echoed struct{ ID string }
		response := rcp.Response(nil, request.ID, nil, &rcp.Error{Code: rcp.BadRequest, Message: request.Op})
		if err := errors.Join(json.Unmarshal(message, &sent), json.Unmarshal(sent["id"], &id), json.Unmarshal(response, &echoed)); err != nil || echoed.ID != id {
			t.Fatalf("%s was answered by %s: %v", message, response, err)
		}
	})
}
