//go:build linux || darwin || freebsd

package broker

import "syscall"

func diskSpace(dir string) (free, size uint64) {
	var volume syscall.Statfs_t
	if syscall.Statfs(dir, &volume) != nil {
		return 0, 0
	}
	block := uint64(volume.Bsize)
	return uint64(max(volume.Bavail, 0)) * block, volume.Blocks * block //nolint:unconvert // the types differ by system
}
