package simfs

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"
)

// Clone returns what a killed process leaves: the same page cache over the same
// disk, with nothing more synced. It has no hook, locks or limit of size.
func (f *FS) Clone() *FS {
	f.mu.Lock()
	defer f.mu.Unlock()
	copies := map[*inode]*inode{}
	copyOf := func(n *inode) *inode {
		if copies[n] == nil {
			copies[n] = &inode{cached: bytes.Clone(n.cached), synced: bytes.Clone(n.synced), dirty: slices.Clone(n.dirty)}
		}
		return copies[n]
	}
	clone := New()
	clone.folders = maps.Clone(f.folders)
	for name, node := range f.names {
		clone.names[name] = copyOf(node)
	}
	for name, node := range f.syncedNames {
		clone.syncedNames[name] = copyOf(node)
	}
	for _, l := range f.links {
		clone.links = append(clone.links, link{from: l.from, to: l.to, node: copyOf(l.node)})
	}
	return clone
}

// Crash returns what a power cut now would leave: all that was synced and a
// random share of the rest, or none of the rest if rng is nil. It leaves f as
// it is. The result has no hook, locks or limit of size.
func (f *FS) Crash(rng *rand.Rand) *FS {
	f.mu.Lock()
	defer f.mu.Unlock()
	names := maps.Clone(f.syncedNames)
	for _, l := range f.links {
		if rng != nil && rng.IntN(2) == 0 {
			l.apply(names)
		}
	}
	after := New()
	after.folders = maps.Clone(f.folders)
	for _, name := range slices.Sorted(maps.Keys(names)) { // in order, so that a seed repeats
		data := names[name].survivor(rng)
		after.names[name] = &inode{cached: data, synced: bytes.Clone(data)}
	}
	after.syncedNames = maps.Clone(after.names)
	return after
}

func (n *inode) survivor(rng *rand.Rand) []byte {
	data := bytes.Clone(n.synced)
	if rng == nil || len(n.dirty) == 0 {
		return data
	}
	sizes := []int{len(data)}
	for _, c := range n.dirty {
		sizes = append(sizes, c.size)
		if c.data == nil && rng.IntN(2) == 0 {
			data = resize(data, c.size)
		}
		sectors := (len(c.data) + sectorSize - 1) / sectorSize
		kept := pickSectors(rng, sectors)
		for i := range sectors {
			if kept(i) {
				data = overwrite(data, c.at+i*sectorSize, c.data[i*sectorSize:min((i+1)*sectorSize, len(c.data))])
			}
		}
	}
	// The size is journalled apart from the data. It is the latest, or any that
	// the file has had since its sync, or on the way from one to the next.
	i := len(sizes) - 1
	if rng.IntN(2) == 0 {
		i = rng.IntN(len(sizes))
	}
	size := sizes[i]
	if i > 0 && size > sizes[i-1] && rng.IntN(4) == 0 {
		size = max(sizes[i-1], (sizes[i-1]+rng.IntN(size-sizes[i-1]))/sectorSize*sectorSize)
	}
	return resize(data, size)
}

// pickSectors chooses which sectors of one write reach the disk.
func pickSectors(rng *rand.Rand, sectors int) func(int) bool {
	cut := rng.IntN(sectors + 1)
	return []func(int) bool{
		func(int) bool { return false },
		func(int) bool { return true },
		func(int) bool { return true },
		func(i int) bool { return i < cut },
		func(i int) bool { return i >= cut },
		func(int) bool { return rng.IntN(2) == 0 },
	}[rng.IntN(6)]
}
