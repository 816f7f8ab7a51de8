package broker_test

import (
	"context"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/wal"
)

// benchRig is on the real disk, so every acknowledgement follows a real fsync.
func benchRig(b *testing.B) *rig {
	r := newRig(b, broker.Options{FS: wal.Disk, Now: time.Now})
	r.ctx = context.Background()
	b.ReportAllocs()
	b.SetBytes(int64(len(benchPayload.Data)))
	return r
}

var benchPayload = mtw.Payload{Kind: mtw.KindJSON, Data: []byte(`{"text":"` + strings.Repeat("x", 245) + `"}`)}

func benchMessage(int) broker.Publish {
	return broker.Publish{Channel: "bench.a", Payload: benchPayload}
}

func BenchmarkPublish(b *testing.B) {
	b.Run("single", func(b *testing.B) {
		ann := benchRig(b).as("ann")
		for b.Loop() {
			ann.publish(benchMessage(0))
		}
	})
	b.Run("parallel", func(b *testing.B) {
		r := benchRig(b)
		ann := r.as("ann")
		var writers atomic.Int64
		b.SetParallelism(32)
		b.ResetTimer()
		b.RunParallel(func(pb *testing.PB) {
			p := broker.Publish{Channel: "bench." + strconv.FormatInt(writers.Add(1), 10), Payload: benchPayload}
			for pb.Next() {
				if _, err := ann.Publish(r.ctx, p); err != nil {
					b.Error(err)
				}
			}
		})
	})
	b.Run("pipelined", func(b *testing.B) {
		const window = 2048
		ann := benchRig(b).as("ann")
		b.ResetTimer()
		for left := b.N; left > 0; left -= window {
			ann.pipeline(min(left, window), benchMessage)
		}
	})
}

// BenchmarkReplay measures one message, read from the log and encoded.
func BenchmarkReplay(b *testing.B) {
	const stored = 100_000
	for name, channel := range map[string]string{"channel": "bench.a", "pattern": "bench.*"} {
		b.Run(name, func(b *testing.B) {
			r := benchRig(b)
			r.as("ann").pipeline(stored, benchMessage)
			r.restart()
			bob := r.as("bob")
			var sub *follower
			var batch []*broker.Message
			var envelope []byte
			for i := 0; b.Loop(); i++ {
				if i%stored == 0 {
					sub = bob.follow(broker.Subscribe{Channel: channel, After: new(ulid.ULID)})
				}
				if len(batch) == 0 {
					batch = sub.take(1)
				}
				envelope, batch = batch[0].AppendEnvelope(envelope[:0]), batch[1:]
			}
		})
	}
}
