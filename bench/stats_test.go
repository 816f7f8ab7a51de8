package main

import (
	"slices"
	"testing"
)

func TestSpread(t *testing.T) {
	for _, test := range []struct {
		values []float64
		want   spread
	}{
		{nil, spread{}},
		{[]float64{7}, spread{7, 7, 7}},
		{[]float64{100, 1, 3}, spread{Median: 3, Min: 1, Max: 100}},
		{[]float64{4, 100, 1, 2}, spread{Median: 3, Min: 1, Max: 100}},
	} {
		given := slices.Clone(test.values)
		if got := spreadOf(given); got != test.want || !slices.Equal(given, test.values) {
			t.Errorf("spreadOf(%v) = %v and left %v; want %v", test.values, got, given, test.want)
		}
	}
}

func TestPercentile(t *testing.T) {
	for _, test := range []struct{ n, p, want float64 }{
		{0, 50, 0}, {1, 99, 1}, {5, 0, 1}, {5, 50, 3}, {10, 99, 10}, {100, 50, 50}, {100, 99, 99}, {1000, 99, 990}, {100, 100, 100},
	} {
		var sorted []float64
		for v := 1.0; v <= test.n; v++ {
			sorted = append(sorted, v)
		}
		if got := percentile(sorted, test.p); got != test.want {
			t.Errorf("p%v of 1 to %v = %v, want %v", test.p, test.n, got, test.want)
		}
	}
}

func TestUnits(t *testing.T) {
	for _, test := range [][2]string{
		{formatSeconds(0.000342), "342 µs"}, {formatSeconds(0.0009999), "1.00 ms"}, {formatSeconds(12.34), "12.3 s"},
		{formatBytes(256e6), "256 MB"}, {formatBytes(-1536), "-1.54 KB"}, {formatCount(1234567.6), "1,234,568"},
	} {
		if test[0] != test[1] {
			t.Errorf("got %q, want %q", test[0], test[1])
		}
	}
}
