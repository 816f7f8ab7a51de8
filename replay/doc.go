// Package replay reads channels. Every reader is a position in the log: a page
// of history, a subscription that is catching up and one that is live all ask
// the index what follows their position. Nothing is queued for a reader, so a
// slow one costs no memory and misses nothing.
package replay
