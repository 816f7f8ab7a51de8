// Package store holds what is derived from the log: where each channel's
// records are, and tables such as dedup keys and cursors. It holds no message
// content, and loses nothing by being deleted.
//
// State has three layers. A [Tx] holds the effects of records that are not yet
// synced, and only its writer sees them. Commit moves them to memory, where
// readers do. A background checkpoint moves them on to bbolt. Start-up applies
// the records after the checkpoint through the same [Tx.Apply].
package store
