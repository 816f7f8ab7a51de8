//go:build !(linux || darwin || freebsd)

package broker

func diskSpace(string) (free, size uint64) { return 0, 0 }
