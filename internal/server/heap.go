package server

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

// minGarbage is how much garbage may collect between collections. Go's default is as much
// as is live, and a busy server with a few megabytes live would collect hundreds of times
// a second.
const minGarbage = 32 << 20

// Above maxGarbage, only half as much as is live may collect. An index checkpoint holds a lot for
// a moment, and the heap would otherwise grow to twice that.
const maxGarbage = 64 << 20

// PaceCollector keeps the garbage collector from running more often than it pays to, or less. It
// affects the whole process, and does nothing if GOGC is set.
func PaceCollector() {
	if os.Getenv("GOGC") == "" {
		pacing.Do(func() { repace(nil) })
	}
}

var pacing sync.Once

// repace sets the target from the last collection, and arranges to run after the next.
func repace(*struct{}) {
	const baseHeap = 4 << 20 // what the runtime scales by the percentage while the heap is smaller
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	metrics.Read(samples)
	live := max(samples[0].Value.Uint64()+samples[1].Value.Uint64(), baseHeap)
	garbage := max(minGarbage, min(live, maxGarbage), live/2)
	debug.SetGCPercent(int(garbage * 100 / live))
	runtime.AddCleanup(new([64]byte), repace, nil)
}
