package store

import (
	"errors"
	"fmt"
	"time"

	"github.com/oklog/ulid/v2"
	"go.etcd.io/bbolt"
)

// ReadHeads returns every channel's state in an index file, and the record that they
// are as of. It needs no log, and changes nothing.
func ReadHeads(path string) (asOf ulid.ULID, channels map[string]Channel, err error) {
	var db *bbolt.DB
	err = guard(func() (err error) {
		if db, err = bbolt.Open(path, 0o600, &bbolt.Options{ReadOnly: true, PreLoadFreelist: true, Timeout: time.Second}); err != nil {
			return err
		}
		return db.View(func(tx *bbolt.Tx) error {
			checkpoint, err := check(tx)
			if err != nil {
				return err
			}
			asOf, channels = checkpoint.last, map[string]Channel{}
			c := heads.cursor(tx)
			for name, head := c.seek(nil); name != nil; name, head = c.next() {
				channels[string(name)], _ = parseHead(head)
			}
			return nil
		})
	})
	if db != nil {
		err = errors.Join(err, db.Close())
	}
	if err != nil {
		return ulid.ULID{}, nil, fmt.Errorf("read %s: %w", path, err)
	}
	return asOf, channels, nil
}
