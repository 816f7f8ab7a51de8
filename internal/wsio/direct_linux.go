//go:build amd64 || arm64

package wsio

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"
)

// direct reads and writes a bare socket without telling the scheduler. These calls never block,
// and announcing one wakes the runtime's monitor thread, which costs more than the call does.
type direct struct {
	raw syscall.RawConn
	// The callbacks are made once, and find their arguments here.
	in, out    transfer
	borrowed   *buffer
	onReadable func(fd uintptr) bool
	onWrite    func(fd uintptr)
}

type transfer struct {
	data  []byte
	n     int
	errno syscall.Errno
	// streak counts the calls since one found the socket not ready.
	streak int
}

// maxStreak is when a call is announced after all, so that the monitor can preempt the reader of a flood.
const maxStreak = 64

func (t *transfer) call(number, fd uintptr, data []byte) {
	for t.errno = syscall.EINTR; t.errno == syscall.EINTR; {
		var n uintptr
		if t.streak++; t.streak%maxStreak == 0 {
			n, _, t.errno = syscall.Syscall6(number, fd, uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), syscall.MSG_NOSIGNAL, 0, 0)
		} else {
			n, _, t.errno = syscall.RawSyscall6(number, fd, uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), syscall.MSG_NOSIGNAL, 0, 0)
		}
		t.n = max(int(n), 0)
	}
	if t.errno == syscall.EAGAIN {
		t.streak = 0
	}
}

// newDirect returns nil unless conn is a bare socket.
func newDirect(conn net.Conn) *direct {
	bare, ok := conn.(syscall.Conn)
	if !ok {
		return nil
	}
	raw, err := bare.SyscallConn()
	if err != nil {
		return nil
	}
	d := &direct{raw: raw}
	d.onReadable, d.onWrite = d.tryReceive, func(fd uintptr) { d.out.call(syscall.SYS_SENDTO, fd, d.out.data) }
	return d
}

func (d *direct) tryReceive(fd uintptr) (done bool) {
	if d.in.data != nil {
		d.in.call(syscall.SYS_RECVFROM, fd, d.in.data)
		return d.in.errno != syscall.EAGAIN
	}
	b := newBuffer(0)
	if d.in.call(syscall.SYS_RECVFROM, fd, b.data[:cap(b.data)]); d.in.n > 0 {
		b.data, d.borrowed = b.data[:d.in.n], b
	} else {
		b.release()
	}
	return d.in.errno != syscall.EAGAIN
}

// receive waits for bytes. With p nil they come in a buffer, which is not borrowed until then.
func (d *direct) receive(p []byte) (b *buffer, n int, err error) {
	d.in.data = p
	err = d.raw.Read(d.onReadable)
	switch b, d.in.data, d.borrowed = d.borrowed, nil, nil; {
	case err != nil:
		return nil, 0, err
	case d.in.errno != 0:
		return nil, 0, &net.OpError{Op: "read", Net: "tcp", Err: os.NewSyscallError("recvfrom", d.in.errno)}
	case d.in.n == 0:
		return nil, 0, io.EOF
	}
	return b, d.in.n, nil
}

// trySend returns how much of p, which is not empty, the socket took at once. A failure shows again at the next write.
func (d *direct) trySend(p []byte) int {
	d.out = transfer{data: p}
	_ = d.raw.Control(d.onWrite) // fails only if it is closed
	d.out.data = nil
	return d.out.n
}
