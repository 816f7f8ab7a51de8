package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// A machine is where and when a run took place.
type machine struct {
	Date        string   `json:"date"`
	Command     string   `json:"command"`
	CPU         string   `json:"cpu"`
	Cores       int      `json:"cores"`
	Memory      float64  `json:"memory_bytes"`
	Kernel      string   `json:"kernel"`
	Filesystem  string   `json:"filesystem"`
	LoadAverage float64  `json:"load_average_at_start"`
	Versions    []string `json:"versions"`
}

// ticksAtStart lets a report say how much of the run a hypervisor gave to others.
var ticksAtStart = readTicks()

type ticks struct{ total, stolen float64 }

func readTicks() (t ticks) {
	data, _ := os.ReadFile("/proc/stat") // without it the share is reported as none
	var user, nice, system, idle, iowait, irq, softirq float64
	_, _ = fmt.Sscanf(string(data), "cpu %f %f %f %f %f %f %f %f", &user, &nice, &system, &idle, &iowait, &irq, &softirq, &t.stolen)
	t.total = user + nice + system + idle + iowait + irq + softirq + t.stolen
	return t
}

func stolenPercent() float64 {
	now := readTicks()
	return 100 * (now.stolen - ticksAtStart.stolen) / max(now.total-ticksAtStart.total, 1)
}

func (m machine) String() string {
	return fmt.Sprintf("- Run: `%s` on %s\n- Machine: %s, %d cores, %.0f GiB, %s, %s; load average %.2f at the start; %.0f%% of processor time stolen\n- Versions: %s\n",
		m.Command, m.Date, m.CPU, m.Cores, m.Memory/(1<<30), m.Kernel, m.Filesystem, m.LoadAverage, stolenPercent(), strings.Join(m.Versions, ", "))
}

// syncRates are the disk's own pace: 4 KiB writes a second, each followed by fdatasync.
type syncRates struct {
	Append    float64 `json:"appends_per_second"`
	Overwrite float64 `json:"overwrites_per_second"`
}

func measureSyncRates(dir string) (syncRates, error) {
	const d = 300 * time.Millisecond
	f, err := os.CreateTemp(dir, "sync-")
	if err != nil {
		return syncRates{}, err
	}
	defer os.Remove(f.Name())
	defer f.Close()
	block := []byte(strings.Repeat("annal...", 512))
	write := func(blockOf func(i int) int) (writes int, rate float64, err error) {
		start := time.Now()
		for ; time.Since(start) < d && err == nil; writes++ {
			if _, err = f.WriteAt(block, int64(blockOf(writes)*len(block))); err == nil {
				err = fdatasync(f)
			}
		}
		return writes, float64(writes) / time.Since(start).Seconds(), err
	}
	blocks, appends, err := write(func(i int) int { return i })
	if err != nil {
		return syncRates{}, err
	}
	_, overwrites, err := write(func(i int) int { return i % blocks })
	return syncRates{appends, overwrites}, err
}

// removeData deletes dir and flushes its filesystem, so that the next server does not pay for the last one's writes.
func removeData(dir string) error {
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	parent, err := os.Open(filepath.Dir(dir))
	if err != nil {
		return err
	}
	defer parent.Close()
	return syncFilesystem(parent)
}
