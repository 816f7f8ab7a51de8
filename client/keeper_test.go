package client

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"
)

func TestKeptEnvelopesOutliveTheBufferAndStayApart(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	var k keeper
	var got, want []string
	var kept [][]byte
	for range 50 {
		sizes := make([]int, 1+rng.IntN(60))
		var buffer []byte
		for i := range sizes {
			sizes[i] = 1 + rng.IntN(1<<rng.IntN(15))
			buffer = append(buffer, bytes.Repeat([]byte{byte(rng.Uint32())}, sizes[i])...)
		}
		k.unread = buffer
		for i, size := range sizes {
			if rng.IntN(4) > 0 { // the rest stand for receipts, which are not kept
				raw, ids := k.keep(k.unread[:size], fmt.Append(nil, i), []byte("c"))
				kept, got = append(kept, raw), append(got, ids)
				want = append(want, fmt.Sprint(i, "c")+string(k.unread[:size]))
			}
			k.unread = k.unread[size:]
		}
		k.forget()
		clear(buffer)
	}
	for i, raw := range kept {
		if got[i]+string(raw) != want[i] || cap(raw) != len(raw) {
			t.Fatalf("envelope %d changed, or can be appended to over its neighbour", i)
		}
	}
}
