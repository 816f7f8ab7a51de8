package webwire

import (
	"reflect"
	"strings"
	"testing"
)

var examples = map[string]Frame{
	"-1":                       {Type: Disconnect},
	"0 42":                     {Type: Heartbeat, ID: 42},
	"0 9007199254740991":       {Type: Heartbeat, ID: maxID},
	"1 43 example.hello peter": {Type: Notification, ID: 43, Method: "example.hello", Data: []byte("peter")},
	"2 6 get_time":             {Type: Request, ID: 6, Method: "get_time"},
	"2 1 a.b  two\nlines \xff": {Type: Request, ID: 1, Method: "a.b", Data: []byte(" two\nlines \xff")},
	`3 7 44 "1.4.9"`:           {Type: Response, ID: 7, RequestID: 44, Data: []byte(`"1.4.9"`)},
	"3 1 1":                    {Type: Response, ID: 1, RequestID: 1},
	"4 7 44 MethodNotFound":    {Type: ErrorResponse, ID: 7, RequestID: 44, Data: []byte(MethodNotFound)},
}

func TestExamplesInBothDirections(t *testing.T) {
	for wire, want := range examples {
		if got, err := Parse([]byte(wire)); err != nil || !reflect.DeepEqual(got, want) || string(want.Append(nil)) != wire {
			t.Errorf("%q parsed as %+v, %v, and was written as %q", wire, got, err, want.Append(nil))
		}
	}
}

func TestOtherSpellingsAreRead(t *testing.T) {
	for wire, want := range map[string]string{"3 1 1 ": "3 1 1", "2 007 a.b ": "2 7 a.b"} {
		if got, err := Parse([]byte(wire)); err != nil || string(got.Append(nil)) != want {
			t.Errorf("%q parsed as %+v, %v", wire, got, err)
		}
	}
}

func TestMalformedFramesNameTheirFault(t *testing.T) {
	for cause, frames := range map[string][]string{
		"type":       {"", " 0 1", "5 1", "-1x", "-1 ", "01 1"},
		"the id":     {"0", "0 42x", "0 +1", "0 -1", "0 1_0", "2  1 a.b", "0 9007199254740992", "0 00000000000000001"},
		"heartbeat":  {"0 1 ", "0 1 2"},
		"method":     {"1 1", "2 1 ", "2 1  a.b"},
		"request id": {"3 1", "4 1 x"},
	} {
		for _, wire := range frames {
			if _, err := Parse([]byte(wire)); err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("%q gave %v; want an error about %s", wire, err, cause)
			}
		}
	}
}

func TestSplitMethod(t *testing.T) {
	if service, method, ok := SplitMethod("chat.Server2.on_message"); !ok || service != "chat.Server2" || method != "on_message" {
		t.Errorf("got %q, %q, %v", service, method, ok)
	}
	for _, name := range []string{"", "get_time", ".a", "a.", "a..b", "_a.b", "a.1", "a.é", "a.*", "a." + strings.Repeat("b", maxMethodLen-1)} {
		if _, _, ok := SplitMethod(name); ok {
			t.Errorf("%q passed for a method", name)
		}
	}
}

func TestErrorsAreReadAndWrittenAgain(t *testing.T) {
	for data, want := range map[string]string{
		"": "InternalError", "MethodNotFound some text": "MethodNotFound", "ServiceNotFound x": "ServiceNotFound",
		"DeserializerError": "ValidationError", "ValidationError a b": "ValidationError a b", "Oops a": "InternalError Oops a",
	} {
		if got := ErrorData(ParseError([]byte(data))); string(got) != want {
			t.Errorf("%q became %q; want %q", data, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for wire := range examples {
		f.Add([]byte(wire))
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		frame, err := Parse(wire)
		if err != nil {
			return
		}
		if again, err := Parse(frame.Append(nil)); err != nil || !reflect.DeepEqual(again, frame) || max(frame.ID, frame.RequestID) > maxID {
			t.Fatalf("%+v came back as %+v, %v", frame, again, err)
		}
	})
}

func FuzzSplitMethod(f *testing.F) {
	f.Add("chat.Server.send")
	f.Fuzz(func(t *testing.T, name string) {
		if service, method, ok := SplitMethod(name); ok {
			frame, err := Parse(Frame{Type: Request, Method: service + "." + method}.Append(nil))
			if err != nil || frame.Method != name || strings.Contains(method, ".") {
				t.Fatalf("%q split into %q and %q, and came back as %q, %v", name, service, method, frame.Method, err)
			}
		}
	})
}
