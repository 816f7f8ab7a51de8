// Package broker is Annal without its network: channels on a durable log. The
// server's doors translate wire protocols to this package, and a Go program can
// embed it alone.
//
// Everything that changes state takes one path:
//
//  1. A [Session] checks a request and turns it into a command.
//  2. The order step puts commands in batches, and stamps each batch with the
//     time and with entropy.
//  3. The decide step turns a batch into records, using the batch and earlier
//     records alone, so that the same batches always give the same log.
//  4. The records are written and synced as one frame.
//  5. Only then do readers see them and callers get their receipts.
//
// Steps 3 to 5 run in one goroutine, while the next batch gathers. So no record
// is ever decided on the strength of one that might yet be lost.
package broker
