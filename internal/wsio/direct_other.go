//go:build !linux || !(amd64 || arm64)

package wsio

import "net"

type direct struct{}

func newDirect(net.Conn) *direct { return nil }

func (*direct) receive([]byte) (*buffer, int, error) { panic("there is no direct socket here") }

func (*direct) trySend([]byte) int { panic("there is no direct socket here") }
