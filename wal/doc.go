// Package wal is Annal's log: an append-only sequence of records in segment
// files, each with a checksum and all under one hash chain.
//
// One goroutine fills a [Batch] and passes it to [Log.Append], which returns
// after the fsync. Any number of goroutines may read meanwhile, and see only
// what has been synced. The log does not interpret a record's fields.
//
// A segment is named by its first ULID:
//
//	+--------+-------+-------+-----+--------------+---------+
//	| header | frame | frame | ... | offset table | trailer |
//	+--------+-------+-------+-----+--------------+---------+
//	                                `-- written when it is sealed
//
// A frame is one group commit, and is recovered whole or not at all. A frame
// is written only after the one before it is synced, so at most the last can
// be torn. docs/storage.md gives every field.
package wal
