// Package human reads values and text as people write them, and makes other
// people's text safe to show on a terminal.
package human

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/oklog/ulid/v2"
)

// ParseSize reads a number of bytes: 4096, 10MB (decimal), 10 MiB (binary) or 1.5gb.
func ParseSize(s string) (int64, error) {
	// humanize drops commas, which would turn 1,5GB into 15GB.
	if strings.Contains(s, ",") {
		return 0, fmt.Errorf("%s is not a size: a comma is ambiguous, write 1500MB or 1.5GB", quote(s))
	}
	n, err := humanize.ParseBytes(strings.TrimSpace(s))
	if err != nil || n > math.MaxInt64 {
		return 0, fmt.Errorf("%s is not a size such as 4096, 10MB or 1.5GiB", quote(s))
	}
	return int64(n), nil
}

// ParseULID reads a ULID in either case.
func ParseULID(s string) (ulid.ULID, error) {
	id, err := ulid.ParseStrict(s)
	if err != nil {
		return ulid.ULID{}, fmt.Errorf("%s is not a ULID", quote(s))
	}
	return id, nil
}

// Printable escapes whatever could move a terminal's cursor, break the line or
// reorder the text around it, and bytes that are not UTF-8. The result is for
// eyes only: backslashes are left alone, so it cannot be reversed.
func Printable(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, Unprintable) {
		return s
	}
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if Unprintable(r) || r == utf8.RuneError && size == 1 {
			escaped := strconv.QuoteToASCII(s[:size])
			b.WriteString(escaped[1 : len(escaped)-1])
		} else {
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}

// Unprintable reports whether Printable escapes r. Joiners and direction marks
// pass, since emoji and right-to-left scripts need them.
func Unprintable(r rune) bool {
	return unicode.IsControl(r) ||
		r >= 0x2028 && r <= 0x202e || // line separators, embeddings, overrides
		r >= 0x2066 && r <= 0x2069 // isolates
}

// quote keeps an error short however long the input was.
func quote(s string) string {
	const limit = 64
	if utf8.RuneCountInString(s) > limit {
		return fmt.Sprintf("%.*q...", limit, s)
	}
	return strconv.Quote(s)
}
