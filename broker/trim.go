package broker

import "github.com/annal-project/annal/store"

// decideTrim takes a draft whose Bytes are those freed, counted from the trim
// that stood at c.trimmedSeq, and records those left.
func (d *decider) decideTrim(c *command) {
	args, channel := store.ParseTrimArgs(c.record.Args), d.tx.Channel(c.record.Channel)
	if channel.TrimmedSeq != c.trimmedSeq || args.Seq <= channel.TrimmedSeq || args.Seq > channel.Seq {
		return // another trim came first
	}
	args.Bytes = channel.Bytes - min(args.Bytes, channel.Bytes)
	c.record.Args = args.Append(nil)
	d.append(c)
}
