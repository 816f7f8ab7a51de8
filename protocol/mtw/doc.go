// Package mtw encodes and decodes the mtwRequest wire protocol: frames, envelopes, payloads and channel names.
//
// A frame is a nine-byte header and a body:
//
//	+-----+-----+-----+---------+------+--------------------------+------+
//	| 'M' | 'T' | 'W' | version | type | body length (big-endian) | body |
//	|  1  |  1  |  1  |    1    |  1   |            4             | ...  |
//	+-----+-----+-----+---------+------+--------------------------+------+
//
// The body of a [FrameJSON] is one [Envelope]. JSON inside a payload or metadata is checked but never decoded, so it
// passes through byte for byte, whatever its numbers and key order. Encoders append to a slice that the caller owns,
// and decoders return slices of their input where they can.
package mtw
