package transfer

import (
	"fmt"
	"strings"
	"testing"
)

const exported = `{"id":"01KCX0J5T2000000000YKQ3W8D","type":"publish","channel":"c","payload":{"kind":"Binary","data":"AP8="},` +
	`"metadata":{%s"seq":4,"sender":"ada","client_id":"x"},"timestamp":1766194000007}`

func TestParseEntry(t *testing.T) {
	for line, want := range map[string]string{
		`{"channel":"c","text":"é\n"}`: "Text é\n ",
		`{"channel":"c","data":{"z":9007199254740993,"a":1.50},"user":7,"timestamp":1512085950.000216,"id":18446744073709551615}`:    `Json {"z":9007199254740993,"a":1.50} {"original_author":7,"original_time":1512085950.000216,"original_id":18446744073709551615}`,
		`{"Channel":"c","Text":"a","author":null,"sender":"s","user":"u","likes":2,"metadata":{"likes":1,"seq":3,"expected_seq":0}}`: `Text a {"original_author":"s","likes":1,"original_seq":3,"original_expected_seq":0,"author":null,"user":"u","original_likes":2}`,
		`{"channel":"c","payload":"a"}`:                                                    `Text a `,
		`{"channel":"c","payload":{"kind":"Text","data":"a"}}`:                             `Text a `,
		`{"channel":"c","payload":{"kind":"sale","data":1}}`:                               `Json {"kind":"sale","data":1} `,
		fmt.Sprintf(exported, `"k":1,`):                                                    "Binary \x00\xff " + `{"k":1,"original_author":"ada","original_time":"2025-12-20T01:26:40.007Z","original_id":"01KCX0J5T2000000000YKQ3W8D"}`,
		fmt.Sprintf(exported, `"original_author":"bo","original_time":5,"original_id":6,`): "Binary \x00\xff " + `{"original_author":"bo","original_time":5,"original_id":6}`,
	} {
		e, err := parseEntry([]byte(line), "")
		if got := fmt.Sprintf("%s %s %s", e.payload.Kind, e.payload.Data, e.metadata); err != nil || got != want || e.channel != "c" {
			t.Errorf("%s\n got %s (%v)\nwant %s", line, got, err, want)
		}
	}
}

func TestParseEntryNamesTheFault(t *testing.T) {
	for line, want := range map[string]string{
		`[{"text":"a"}]`:                  "JSON array",
		`time,text`:                       `begins "time,text"`,
		`{`:                               "one whole object",
		`{"é":1,}`:                        "character 8",
		"{\"text\":\"\xe9\"}":             "save the file as UTF-8",
		`{"text":"a"}`:                    "--channel",
		`{"channel":"a.*","text":"a"}`:    "contains '*'",
		`{"channel":"_run.1","text":"a"}`: "Annal's own",
		`{"channel":"annal.imports.c","text":""}`:                "Annal's own",
		`{"channel":{},"text":"a"}`:                              "must be a string",
		`{"channel":"c","body":"a"}`:                             `no "text"`,
		`{"channel":"c","text":5}`:                               `goes in "data"`,
		`{"channel":"c","text":"","metadata":[]}`:                "must be a JSON object",
		`{"channel":"c","payload":{"kind":"Binary","data":"!"}}`: "payload",
	} {
		if _, err := parseEntry([]byte(line), ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

func markOf(t *testing.T, line string) mark {
	t.Helper()
	e, err := parseEntry([]byte(line), "c")
	if err != nil {
		t.Fatal(err)
	}
	return (&marker{seen: map[mark]int{}}).mark(&e)
}

func TestMarks(t *testing.T) {
	for _, c := range []struct {
		a, b string
		same bool
	}{
		{`{"text":"é","user":"a","x":{"a":1,"b":2}}`, `{ "x": {"b":2, "a":1}, "user": "a", "text": "\u00e9" }`, true},
		{`{"id":1,"time":5,"text":"draft"}`, `{"id":1,"time":5,"text":"final"}`, true},
		{`{"id":1,"text":"a"}`, `{"id":1,"text":"b"}`, false},
		{`{"id":9007199254740992,"text":"a"}`, `{"id":9007199254740993,"text":"a"}`, false},
		{`{"data":9007199254740992}`, `{"data":9007199254740993}`, false},
		{`{"data":["a","b"]}`, `{"data":["ab"]}`, false},
		{`{"text":"a","channel":"x"}`, `{"text":"a","channel":"y"}`, false},
		{`{"text":"a","metadata":{"n":1}}`, `{"text":"a","metadata":{"n":2}}`, false},
		{fmt.Sprintf(exported, ""), fmt.Sprintf(exported, `"deleted":true,`), true},
	} {
		if same := markOf(t, c.a) == markOf(t, c.b); same != c.same {
			t.Errorf("%s and %s: same mark is %v", c.a, c.b, same)
		}
	}
}

// Servers hold marks for ever.
func TestMarksAreFrozen(t *testing.T) {
	got := fmt.Sprintf("%x %x", markOf(t, `{"data":{"a":[1,null,true,"é"]},"user":"u","x":1}`), markOf(t, fmt.Sprintf(exported, "")))
	if want := "305beb2df06cbef314ee6d420cc949c6 d4d73d73990fe861784815fc83bd09cf"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestReadableTime(t *testing.T) {
	for _, text := range []string{"1588325400", "1588325400.25", "1588325400999", "1588325400000001", "1588325400000000001",
		"2020-05-01T11:30:00+02:00", "2020-05-01T10:30:00+0100", "2020-05-01 09:30:00.5Z"} {
		if got := readableTime(text); got != "2020-05-01T09:30:00Z" {
			t.Errorf("%s gave %s", text, got)
		}
	}
	for _, text := range []string{"01/02/2020", "20200501", "2020-05-01 09:30", "NaN"} {
		if got := readableTime(text); got != text {
			t.Errorf("%s was guessed to be %s", text, got)
		}
	}
}

func TestNeutralize(t *testing.T) {
	for _, cell := range []string{"=1+1", "+1", "-1", "@SUM(1)", "\tx", "\rx", "\n=1", "  =1", "\x00=1", "\u200b=1", "＝1", "'x"} {
		if got := neutralize(cell); got != "'"+cell {
			t.Errorf("%q gave %q", cell, got)
		}
	}
	for cell, want := range map[string]string{"a;=1": "a;'=1", "a; @b": "a;' @b", "a;-1;+2": "a;'-1;'+2"} {
		if got := neutralize(cell); got != want {
			t.Errorf("%q gave %q, want %q", cell, got, want)
		}
	}
	for _, cell := range []string{"", " ", "a=1", "1-1", "é", "a;b", "ok ;-)"} {
		if got := neutralize(cell); got != cell {
			t.Errorf("%q gave %q", cell, got)
		}
	}
}
