package webwire

import (
	"slices"
	"sort"
)

// idSet is a set of frame ids, as sorted ranges that do not touch. The first starts at 0.
type idSet [][2]uint64

func newIDSet() idSet { return idSet{{0, 0}} }

func (s idSet) clone() idSet { return slices.Clone(s) }

// floor is the highest id that has no gap below it.
func (s idSet) floor() uint64 { return s[0][1] }

func (s idSet) gaps() int { return len(s) - 1 }

// add reports whether the id is new.
func (s *idSet) add(id uint64) bool {
	set := *s
	above := sort.Search(len(set), func(i int) bool { return set[i][0] > id })
	below := &set[above-1]
	switch joinsAbove := above < len(set) && set[above][0] == id+1; {
	case id <= below[1]:
		return false
	case id == below[1]+1 && joinsAbove:
		below[1] = set[above][1]
		*s = slices.Delete(set, above, above+1)
	case id == below[1]+1:
		below[1] = id
	case joinsAbove:
		set[above][0] = id
	default:
		*s = slices.Insert(set, above, [2]uint64{id, id})
	}
	return true
}
