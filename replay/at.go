package replay

import "github.com/annal-project/annal/wal"

// At returns the record at a position as it was stored, or nil if that has expired or is not yet durable.
func (r *Reader) At(position uint64) (*Message, error) {
	if position < max(r.log.First(), 1) || position > wal.Position(r.store.Last()) {
		return nil, nil
	}
	records, err := r.load(nil, []uint64{position}, 1)
	if err != nil || len(records) == 0 || records[0].Form == wal.Expired {
		return nil, err
	}
	return records[0].detached(), nil
}
