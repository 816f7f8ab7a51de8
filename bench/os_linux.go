package main

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
func fdatasync(f *os.File) error          { return unix.Fdatasync(int(f.Fd())) }
func syncFilesystem(f *os.File) error     { return unix.Syncfs(int(f.Fd())) }

// describeMachine takes dir, an absolute path without links, as the place of the data.
func describeMachine(dir string) (machine, error) {
	m := machine{
		Date:     time.Now().UTC().Format(time.DateOnly),
		Command:  strings.Join(append([]string{"go run ."}, os.Args[1:]...), " "),
		CPU:      runtime.GOARCH,
		Cores:    runtime.NumCPU(),
		Versions: []string{runtime.Version()},
	}
	var info unix.Sysinfo_t
	if err := unix.Sysinfo(&info); err != nil {
		return m, err
	}
	m.Memory = float64(info.Totalram) * float64(info.Unit)
	m.LoadAverage = float64(info.Loads[0]) / (1 << unix.SI_LOAD_SHIFT)
	var name unix.Utsname
	if err := unix.Uname(&name); err != nil {
		return m, err
	}
	m.Kernel = "Linux " + unix.ByteSliceToString(name.Release[:])
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return m, err
	}
	if cpus, err := proc.CPUInfo(); err == nil && len(cpus) > 0 && cpus[0].ModelName != "" {
		m.CPU = cpus[0].ModelName
	}
	mounts, err := procfs.GetMounts()
	if err != nil {
		return m, err
	}
	longest := 0
	for _, mount := range mounts {
		if prefix := strings.TrimSuffix(mount.MountPoint, "/") + "/"; strings.HasPrefix(dir+"/", prefix) && len(prefix) >= longest {
			longest, m.Filesystem = len(prefix), mount.FSType
		}
	}
	if m.Filesystem == "tmpfs" || m.Filesystem == "ramfs" {
		return m, fmt.Errorf("%s is in memory (%s), where fsync does nothing: give -dir a folder on a disk", dir, m.Filesystem)
	}
	return m, nil
}
