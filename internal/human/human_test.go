package human

import (
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

var now = time.Date(2026, 3, 15, 12, 0, 0, 0, time.UTC)

func wantError(t *testing.T, input string, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("%q: error is %v, want one with %q", input, err, part)
	}
}

func TestParseTime(t *testing.T) {
	for input, want := range map[string]string{
		"2026-01-02T03:04:05Z":          "2026-01-02T03:04:05Z",
		"2026-01-02t03:04:05.678z":      "2026-01-02T03:04:05.678Z",
		"2026-01-02T03:04:05+02:00":     "2026-01-02T01:04:05Z",
		"2026-01-02T03:04:05 02:00":     "2026-01-02T01:04:05Z",
		"2026-01-02T03:04:05.5 0530":    "2026-01-01T21:34:05.5Z",
		"2026-01-02 03:04:05 -0800":     "2026-01-02T11:04:05Z",
		"2026-01-02 03:04:05  0100":     "2026-01-02T02:04:05Z",
		"2026-01-02 03:04:05,25+01":     "2026-01-02T02:04:05.25Z",
		"2026-01-02 03:04:05 UTC":       "2026-01-02T03:04:05Z",
		"2026-01-02 03:04:05":           "2026-01-02T03:04:05Z",
		"2026-01-02 3:04":               "2026-01-02T03:04:00Z",
		"2026-01-02T03:04-01:00":        "2026-01-02T04:04:00Z",
		" 2026-01-02\r\n":               "2026-01-02T00:00:00Z",
		"0":                             "1970-01-01T00:00:00Z",
		"1766194000123":                 "2025-12-20T01:26:40.123Z",
		"2h":                            "2026-03-15T10:00:00Z",
		"30d":                           "2026-02-13T12:00:00Z",
		"1 week ago":                    "2026-03-08T12:00:00Z",
		"9999-12-31T23:59:59.999999999": "9999-12-31T23:59:59.999999999Z",
	} {
		if got, err := ParseTime(input, now); err != nil || got.Format(time.RFC3339Nano) != want {
			t.Errorf("%q: got %v, %v; want %s", input, got, err, want)
		}
	}
	for input, part := range map[string]string{
		"":                     "is not a time",
		"yesterday":            `"yesterday" is not a time`,
		"01/02/2026":           "is not a time",
		"-5":                   "is not a time",
		"1.5":                  "is not a time",
		"2026-01-02 03:04 EST": "is not a time",
		"2026-02-30":           "no such date",
		"2026-01-02 25:00":     "no such date",
		"1766194000123456":     "too large for Unix milliseconds",
	} {
		_, err := ParseTime(input, now)
		wantError(t, input, err, part)
	}
}

func TestParseDuration(t *testing.T) {
	for input, want := range map[string]time.Duration{
		"0": 0, "500ms": 500 * time.Millisecond, "1h30m": 90 * time.Minute, "1H 30min": 90 * time.Minute,
		"30d": 30 * day, " 30 days ": 30 * day, "1w": 7 * day, "1.5d": 36 * time.Hour, ".5s": time.Second / 2,
		"010s": 10 * time.Second, "200y1ns": 200*365*day + 1,
	} {
		if got, err := ParseDuration(input); err != nil || got != want {
			t.Errorf("%q: got %v, %v; want %v", input, got, err, want)
		}
	}
	for input, part := range map[string]string{
		"": "not a duration", "-1s": "not a duration", "1h30": "not a duration", "1,5h": "not a duration",
		"30": "needs a unit", "1M": "unknown unit", "2 months": "unknown unit", "300y": "longer than",
	} {
		_, err := ParseDuration(input)
		wantError(t, input, err, part)
	}
}

func TestParseSize(t *testing.T) {
	for input, want := range map[string]int64{
		"0": 0, "4096": 4096, "10MB": 10e6, "10 MiB": 10 << 20, "1.5gb": 15e8, "64k": 64e3,
	} {
		if got, err := ParseSize(input); err != nil || got != want {
			t.Errorf("%q: got %d, %v; want %d", input, got, err, want)
		}
	}
	for _, input := range []string{"", "MB", "-1", "1,5GB", "10 parsecs", "8EiB", "1e3"} {
		_, err := ParseSize(input)
		wantError(t, input, err, "is not a size")
	}
}

func TestParseULID(t *testing.T) {
	const text = "01KCX0J5T2000000000YKQ3W8D"
	for _, input := range []string{text, strings.ToLower(text)} {
		if id, err := ParseULID(input); err != nil || id.String() != text {
			t.Errorf("%q: got %v, %v", input, id, err)
		}
	}
	for _, input := range []string{"", "x", text + "0", "8" + text[1:], text[:25] + "U"} {
		_, err := ParseULID(input)
		wantError(t, input, err, strconv.Quote(input)+" is not a ULID")
	}
	if _, err := ParseULID(strings.Repeat("x", 1<<20)); len(err.Error()) > 200 {
		t.Errorf("the error for a long input has %d bytes", len(err.Error()))
	}
}

func TestPrintable(t *testing.T) {
	for input, want := range map[string]string{
		"héllo 日本 👩\u200d💻 שלום \ufffd": "héllo 日本 👩\u200d💻 שלום \ufffd",
		"a\nb\r\tc":                   `a\nb\r\tc`,
		"\x1b[2J\x00\x7f":             `\x1b[2J\x00\x7f`,
		"\u009b\u202eabc\u2066\u2028": `\u009b\u202eabc\u2066\u2028`,
		"caf\xe9":                     `caf\xe9`,
	} {
		if got := Printable(input); got != want {
			t.Errorf("%q: got %s, want %s", input, got, want)
		}
	}
}

func FuzzParseTime(f *testing.F) {
	for _, seed := range []string{"2026-01-02T03:04:05.6+02:00", "2026-01-02 03:04", "2026-01-02", "0", "2h"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		got, err := ParseTime(s, now)
		want, stdErr := time.Parse(time.RFC3339, s)
		if stdErr == nil && len(s) <= maxTimeText && (err != nil || !got.Equal(want)) {
			t.Fatalf("%q: got %v, %v; the standard library gives %v", s, got, err, want)
		}
	})
}

func FuzzParseDuration(f *testing.F) {
	for _, seed := range []string{"1h30m", "30 days", "1.5w", "0", "7µs"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		d, err := ParseDuration(s)
		if err != nil {
			return
		}
		if again, err := ParseDuration(d.String()); err != nil || again != d {
			t.Fatalf("%q gave %v, which reads back as %v, %v", s, d, again, err)
		}
	})
}

func FuzzParseSize(f *testing.F) {
	for _, seed := range []string{"10MB", "1.5 GiB", "9223372036854775807"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		n, err := ParseSize(s)
		if err != nil {
			return
		}
		if again, err := ParseSize(strconv.FormatInt(n, 10)); err != nil || again != n {
			t.Fatalf("%q gave %d, which reads back as %d, %v", s, n, again, err)
		}
	})
}

func FuzzParseULID(f *testing.F) {
	f.Add("01kcx0j5t2000000000YKQ3W8D")
	f.Fuzz(func(t *testing.T, s string) {
		if id, err := ParseULID(s); err == nil && id.String() != strings.ToUpper(s) {
			t.Fatalf("%q gave %v", s, id)
		}
	})
}

func FuzzPrintable(f *testing.F) {
	f.Add("a\x1b[0m\xff\u202e")
	f.Fuzz(func(t *testing.T, s string) {
		got := Printable(s)
		if !utf8.ValidString(got) || strings.ContainsFunc(got, Unprintable) {
			t.Fatalf("%q gave %q", s, got)
		}
	})
}
