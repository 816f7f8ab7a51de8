package human

import (
	"cmp"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	day = 24 * time.Hour

	// maxTimeText bounds the work spent on a time or duration from a peer.
	maxTimeText = 100
	// maxUnixMilli is the end of the year 9999. Anything later is micro- or nanoseconds.
	maxUnixMilli = 253402300799999
)

var timestamp = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)` + // date
	`(?:[T ](\d\d?:\d\d)(:\d\d(?:[.,]\d+)?)?` + // clock, seconds
	`(?: ?(?:Z|UTC)|( ?[-+ ])(\d\d)(?::?(\d\d))?)?)?$`) // zone: sign, hours, minutes

// ParseTime reads RFC 3339 (the T may be a space; seconds and zone are
// optional), a date, Unix milliseconds, or an age such as 2h, counted back from
// now. A missing zone means UTC. The result may lie before 1970.
func ParseTime(s string, now time.Time) (time.Time, error) {
	text := strings.TrimSpace(s)
	if text != "" && strings.Trim(text, "0123456789") == "" {
		ms, err := strconv.ParseInt(text, 10, 64)
		if err != nil || ms > maxUnixMilli {
			return time.Time{}, fmt.Errorf("%s is too large for Unix milliseconds", quote(s))
		}
		return time.UnixMilli(ms).UTC(), nil
	}
	if len(text) <= maxTimeText {
		if m := timestamp.FindStringSubmatch(strings.ToUpper(text)); m != nil {
			// A URL query turns an unescaped + into a space, so only - is a sign.
			sign := "+"
			if strings.HasSuffix(m[4], "-") {
				sign = "-"
			}
			full := m[1] + "T" + cmp.Or(m[2], "00:00") + cmp.Or(m[3], ":00") +
				sign + cmp.Or(m[5], "00") + ":" + cmp.Or(m[6], "00")
			t, err := time.Parse(time.RFC3339, full)
			if err != nil {
				return time.Time{}, fmt.Errorf("%s is not a time: no such date, hour or zone", quote(s))
			}
			return t.UTC(), nil
		}
		if age, err := ParseDuration(strings.TrimSuffix(text, " ago")); err == nil {
			return now.Add(-age), nil
		}
	}
	return time.Time{}, fmt.Errorf(
		"%s is not a time such as 2025-12-31T23:59:00Z, 2025-12-31, Unix milliseconds or an age like 2h", quote(s))
}

var durationTerm = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+)\s*(\pL+)\s*`)

func durationUnit(name string) (time.Duration, bool) {
	if name == "M" { // a month to some and a minute to others
		return 0, false
	}
	switch strings.ToLower(name) {
	case "ns":
		return time.Nanosecond, true
	case "us", "µs", "μs":
		return time.Microsecond, true
	case "ms", "millisecond", "milliseconds":
		return time.Millisecond, true
	case "s", "sec", "secs", "second", "seconds":
		return time.Second, true
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute, true
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour, true
	case "d", "day", "days":
		return day, true
	case "w", "week", "weeks":
		return 7 * day, true
	case "y", "year", "years":
		return 365 * day, true
	}
	return 0, false
}

// ParseDuration reads a length of time such as 500ms, 1h30m, 1w or "30 days".
// A day is 24 hours and a year 365 days. Every number but 0 needs a unit.
func ParseDuration(s string) (time.Duration, error) {
	rest := strings.TrimSpace(s)
	if rest == "0" {
		return 0, nil
	}
	if rest != "" && strings.Trim(rest, "0123456789.") == "" {
		return 0, fmt.Errorf("%s needs a unit, as in 30s, 5m, 2h or 7d", quote(s))
	}
	total := new(big.Rat) // exact, where a float would lose nanoseconds after 104 days
	for {
		m := durationTerm.FindStringSubmatch(rest)
		if m == nil || len(rest) > maxTimeText {
			return 0, fmt.Errorf("%s is not a duration such as 30s, 1h30m or 7d", quote(s))
		}
		unit, ok := durationUnit(m[2])
		if !ok {
			return 0, fmt.Errorf("%s has an unknown unit: use ms, s, m, h, d, w or y", quote(s))
		}
		count, _ := new(big.Rat).SetString(m[1]) // the pattern admits only decimals
		total.Add(total, count.Mul(count, big.NewRat(int64(unit), 1)))
		if rest = rest[len(m[0]):]; rest == "" {
			break
		}
	}
	nanos := new(big.Int).Quo(total.Num(), total.Denom())
	if !nanos.IsInt64() {
		return 0, fmt.Errorf("%s is longer than 292 years", quote(s))
	}
	return time.Duration(nanos.Int64()), nil
}
