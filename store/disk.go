package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/bits"
	"runtime"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"

	"github.com/annal-project/annal/internal/pack"
	"github.com/annal-project/annal/wal"
)

// ErrDamaged marks a fault in the index. The next start rebuilds it.
var ErrDamaged = errors.New("index is damaged")

const (
	// indexVersion changes with the layout below; another version is rebuilt.
	indexVersion = 2
	// maxCheckedSize bounds the start-up check. In a larger index only the
	// heads are checked then, and other values as they are read.
	maxCheckedSize = 256 << 20
	checksumSize   = 4
)

// bucket is a bbolt bucket whose values end with a checksum of key and value,
// and whose sequence is its number of keys. bbolt checks neither, and one wrong
// head would reuse sequence numbers. Faults panic, as bbolt's own do, and
// [guard] turns both into errors.
type bucket string

const (
	meta  bucket = "meta"
	heads bucket = "heads"
	runs  bucket = "runs"
)

var (
	checkpointKey = []byte("checkpoint")
	castagnoli    = crc32.MakeTable(crc32.Castagnoli)
)

func allBuckets() []bucket { return append([]bucket{meta, heads, runs}, tableBuckets[:]...) }

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

func checked(key, stored []byte) ([]byte, []byte) {
	if key == nil {
		return nil, nil
	}
	n := len(stored) - checksumSize
	if n < 0 || binary.LittleEndian.Uint32(stored[n:]) != checksum(key, stored[:n]) {
		panic("checksum does not match")
	}
	return key, stored[:n:n]
}

func (b bucket) get(tx *bbolt.Tx, key []byte) []byte {
	return getChecked(tx.Bucket([]byte(b)), key)
}

func getChecked(b *bbolt.Bucket, key []byte) []byte {
	stored := b.Get(key)
	if stored == nil {
		return nil
	}
	_, value := checked(key, stored)
	return value
}

type cursor struct{ *bbolt.Cursor }

func (b bucket) cursor(tx *bbolt.Tx) cursor { return cursor{tx.Bucket([]byte(b)).Cursor()} }

func (c cursor) seek(key []byte) ([]byte, []byte) { return checked(c.Seek(key)) }
func (c cursor) next() ([]byte, []byte)           { return checked(c.Next()) }

// previous steps back from the current key, which is nil past the end.
func (c cursor) previous(current []byte) ([]byte, []byte) {
	if current == nil {
		return checked(c.Last())
	}
	return checked(c.Prev())
}

type disk struct {
	db *bbolt.DB
}

func guard(do func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, cause)
		}
	}()
	return do()
}

func (d *disk) view(read func(*bbolt.Tx)) error {
	return guard(func() error {
		return d.db.View(func(tx *bbolt.Tx) error {
			read(tx)
			return nil
		})
	})
}

// openDisk opens or creates the index and returns its checkpoint.
func openDisk(path string) (d *disk, checkpoint progress, err error) {
	opts := &bbolt.Options{Timeout: time.Second, FreelistType: bbolt.FreelistMapType, NoStatistics: true}
	if runtime.GOOS != "windows" && bits.UintSize == 64 {
		opts.InitialMmapSize = 1 << 30 // remapping stalls every lookup; Windows would allocate it all
	}
	d = &disk{}
	err = guard(func() (err error) {
		if d.db, err = bbolt.Open(path, 0o600, opts); err != nil {
			return err
		}
		d.db.AllocSize = 256 << 10
		fresh := false
		err = d.db.View(func(tx *bbolt.Tx) (err error) {
			if fresh = tx.ID() <= 1; !fresh {
				checkpoint, err = check(tx)
			}
			return err
		})
		if err == nil && fresh {
			err = d.db.Update(create)
		}
		return err
	})
	if err != nil && d.db != nil {
		_ = d.db.Close() // the file is about to be replaced
	}
	return d, checkpoint, err
}

func create(tx *bbolt.Tx) error {
	for _, b := range allBuckets() {
		if _, err := tx.CreateBucket([]byte(b)); err != nil {
			return err
		}
	}
	return putCheckpoint(tx, progress{})
}

func putCheckpoint(tx *bbolt.Tx, p progress) error {
	w := meta.writer(tx)
	value := append([]byte{indexVersion}, p.last[:]...)
	value = pack.AppendUints(value, p.trims.Latest, p.trims.Horizon, p.lastChange)
	w.put(checkpointKey, value, w.get(checkpointKey) == nil)
	return w.finish()
}

func check(tx *bbolt.Tx) (progress, error) {
	// The version comes first, since another layout may lack some of the buckets.
	if err := checkPages(tx, []bucket{meta}, false); err != nil {
		return progress{}, err
	}
	f := wal.ReadFields(meta.get(tx, checkpointKey))
	version, checkpoint := f.Byte(), progress{last: f.ID(), trims: Trims{Latest: f.Uint(), Horizon: f.Uint()}, lastChange: f.Uint()}
	if version != indexVersion {
		return checkpoint, fmt.Errorf("index has layout %d and this build uses %d", version, indexVersion)
	}
	small, walked := tx.Size() <= maxCheckedSize, []bucket{meta, heads}
	if small {
		walked = allBuckets()
	}
	if err := checkPages(tx, walked, small); err != nil {
		return progress{}, err
	}
	for _, b := range allBuckets() {
		want, c := tx.Bucket([]byte(b)).Sequence(), b.cursor(tx)
		if !small && b != heads {
			continue
		}
		var count uint64
		for key, _ := checked(c.First()); key != nil && count <= want; key, _ = c.next() {
			count++
		}
		if count != want {
			return checkpoint, fmt.Errorf("%w: bucket %s should have %d keys", ErrDamaged, b, want)
		}
	}
	var fault error
	if small { // Check runs unguarded in its own goroutine, so it comes after the walk
		for err := range tx.Check() {
			fault = fmt.Errorf("%w: %w", ErrDamaged, err)
		}
	}
	return checkpoint, fault
}

// bucketWriter changes a bucket and keeps its count. finish reports any failure.
type bucketWriter struct {
	bucket *bbolt.Bucket
	count  uint64
	arena  []byte // bbolt holds on to values until the commit
	err    error
}

func (b bucket) writer(tx *bbolt.Tx) *bucketWriter {
	w := &bucketWriter{bucket: tx.Bucket([]byte(b))}
	w.bucket.FillPercent, w.count = 0.8, w.bucket.Sequence()
	return w
}

func (w *bucketWriter) get(key []byte) []byte { return getChecked(w.bucket, key) }

func (w *bucketWriter) put(key, value []byte, isNew bool) {
	if size := len(value) + checksumSize; cap(w.arena)-len(w.arena) < size {
		w.arena = make([]byte, 0, max(size, min(2*cap(w.arena), 64<<10)))
	}
	start := len(w.arena)
	w.arena = binary.LittleEndian.AppendUint32(append(w.arena, value...), checksum(key, value))
	if isNew {
		w.count++
	}
	if err := w.bucket.Put(key, w.arena[start:]); err != nil {
		w.err = err
	}
}

// remove deletes keys that exist. They are gathered first, because deleting
// under a cursor makes it skip.
func (w *bucketWriter) remove(keys ...[]byte) {
	for _, key := range keys {
		w.count--
		if err := w.bucket.Delete(key); err != nil {
			w.err = err
		}
	}
}

func (w *bucketWriter) finish() error { return errors.Join(w.err, w.bucket.SetSequence(w.count)) }
