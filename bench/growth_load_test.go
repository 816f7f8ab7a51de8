package main

import "testing"

func TestLayoutNumbersEveryChannelWithoutGaps(t *testing.T) {
	for _, l := range []layout{{100_000, 1000}, {1_000_000, 100_000}, {2*quietTotal + 17, 8}} {
		counts := make([]int, l.channels+quietChannels)
		lastQuiet := 0
		for i := range l.size {
			channel, seq := l.slot(i)
			if counts[channel]++; seq != counts[channel] {
				t.Fatalf("%+v: message %d is number %d of channel %d, want %d", l, i, seq, channel, counts[channel])
			}
			if channel >= l.channels {
				lastQuiet = i
			} else if seq == 1 && i >= (&growth{channels: l.channels}).untimed() {
				t.Fatalf("%+v: message %d creates a channel, and may be timed", l, i)
			}
		}
		if lastQuiet < l.size*9/10 {
			t.Errorf("%+v: the quiet channels end at message %d", l, lastQuiet)
		}
		for channel, count := range counts[l.channels:] {
			if count != quietMessages {
				t.Errorf("%+v: quiet channel %d has %d messages", l, channel, count)
			}
		}
	}
}
