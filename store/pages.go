package store

import (
	"encoding/binary"
	"fmt"
	"io"
	"os"

	"go.etcd.io/bbolt"
)

// The parts of bbolt's page layout that say where other things are.
const (
	pageHeaderSize = 16 // id 8, flags 2, count 2, overflow 4
	elementSize    = 16 // branch: offset 4, key size 4, child 8; leaf: flags 4, offset 4, key size 4, value size 4
	branchPage     = 1
	leafPage       = 2
	firstDataPage  = 2
)

var native = binary.NativeEndian

// pageCheck makes sure that bbolt can walk a tree. bbolt trusts every length and
// link, so one flipped bit could make it loop or allocate without end, or fault in
// a goroutine that [guard] does not cover.
type pageCheck struct {
	file io.ReaderAt
	size int64
	seen []bool
}

// checkPages checks the list of buckets and the given ones; if whole, also the
// length of every page in use.
func checkPages(tx *bbolt.Tx, buckets []bucket, whole bool) error {
	file, err := os.Open(tx.DB().Path())
	if err != nil {
		return err
	}
	defer file.Close()
	c := pageCheck{file: file, size: int64(tx.DB().Info().PageSize)}
	c.seen = make([]bool, tx.Size()/c.size)
	if err := c.tree(uint64(tx.Cursor().Bucket().RootPage())); err != nil {
		return err
	}
	for _, b := range buckets {
		if root := tx.Bucket([]byte(b)).RootPage(); root != 0 { // 0 is a bucket kept inline
			if err := c.tree(uint64(root)); err != nil {
				return err
			}
		}
	}
	for id := firstDataPage; whole && id < len(c.seen); id++ {
		page, err := tx.Page(id)
		if err != nil {
			return err
		}
		if page.Type != "free" {
			if page.OverflowCount < 0 || page.OverflowCount >= len(c.seen)-id {
				return badPage(uint64(id))
			}
			id += page.OverflowCount
		}
	}
	return nil
}

func badPage(id uint64) error { return fmt.Errorf("%w: page %d is not valid", ErrDamaged, id) }

func (c *pageCheck) tree(id uint64) error {
	if id < firstDataPage || id >= uint64(len(c.seen)) || c.seen[id] {
		return badPage(id)
	}
	c.seen[id] = true
	var header [pageHeaderSize]byte
	if _, err := c.file.ReadAt(header[:], int64(id)*c.size); err != nil {
		return err
	}
	flags, count, overflow := native.Uint16(header[8:]), int64(native.Uint16(header[10:])), native.Uint32(header[12:])
	room := (int64(overflow)+1)*c.size - pageHeaderSize
	if flags != branchPage && flags != leafPage || id+uint64(overflow) >= uint64(len(c.seen)) || count*elementSize > room {
		return badPage(id)
	}
	elements := make([]byte, count*elementSize)
	if _, err := c.file.ReadAt(elements, int64(id)*c.size+pageHeaderSize); err != nil {
		return err
	}
	for ; len(elements) > 0; elements, room = elements[elementSize:], room-elementSize {
		word := func(i int) int64 { return int64(native.Uint32(elements[4*i:])) }
		if flags == leafPage && word(1)+word(2)+word(3) > room || flags == branchPage && word(0)+word(1) > room {
			return badPage(id)
		}
		if flags == branchPage {
			if err := c.tree(native.Uint64(elements[8:])); err != nil {
				return err
			}
		}
	}
	return nil
}
