package human

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/transform"
)

const (
	markUTF8    = "\xef\xbb\xbf"
	markUTF16LE = "\xff\xfe"
	markUTF16BE = "\xfe\xff"
	markUTF32LE = "\xff\xfe\x00\x00"
	markUTF32BE = "\x00\x00\xfe\xff"
)

var (
	errUTF32    = errors.New("the text is UTF-32; save it as UTF-8")
	errBadUTF16 = errors.New("the text is not valid UTF-16; save it as UTF-8")
)

// NewTextReader returns the text of r as UTF-8, without a byte-order mark.
// UTF-16 is decoded, and is an error where it is broken. Anything else passes
// unchanged, line ends and invalid UTF-8 included, for the caller to judge.
//
// The encoding is chosen from what the first read returns, so a line typed
// into a pipe comes through at once.
func NewTextReader(r io.Reader) io.Reader {
	return &textReader{source: bufio.NewReader(r)}
}

type textReader struct {
	source  *bufio.Reader
	decoded io.Reader // nil until the first Read
}

func (t *textReader) Read(p []byte) (int, error) {
	if t.decoded == nil {
		t.decoded = decode(t.source)
	}
	return t.decoded.Read(p)
}

func decode(source *bufio.Reader) io.Reader {
	var head []byte
	var err error
	for err == nil && partOfMark(string(head)) {
		_, err = source.Peek(len(head) + 1)
		head, _ = source.Peek(source.Buffered())
	}
	var rest io.Reader = source
	if err != nil { // a terminal reports its end only once
		rest = io.MultiReader(bytes.NewReader(head), failedReader{err})
	}
	skip := func(mark string) bool {
		if !bytes.HasPrefix(head, []byte(mark)) {
			return false
		}
		_, _ = io.CopyN(io.Discard, rest, int64(len(mark))) // already buffered
		return true
	}
	var order binary.ByteOrder
	switch {
	case skip(markUTF8):
		return rest
	case skip(markUTF32LE), skip(markUTF32BE):
		return failedReader{errUTF32}
	case skip(markUTF16LE):
		order = binary.LittleEndian
	case skip(markUTF16BE):
		order = binary.BigEndian
	case looksLikeUTF16(head, binary.LittleEndian):
		order = binary.LittleEndian
	case looksLikeUTF16(head, binary.BigEndian):
		order = binary.BigEndian
	default:
		return rest
	}
	return transform.NewReader(rest, strictUTF16{order: order})
}

// partOfMark reports whether more bytes could make head a byte-order mark.
func partOfMark(head string) bool {
	for _, mark := range []string{markUTF8, markUTF16BE, markUTF32LE, markUTF32BE} {
		if len(head) < len(mark) && strings.HasPrefix(mark, head) {
			return true
		}
	}
	return false
}

// looksLikeUTF16 recognizes unmarked UTF-16 by its ASCII characters, whose zero
// bytes UTF-8 text does not have. Other scripts show only in their line ends.
func looksLikeUTF16(head []byte, order binary.ByteOrder) bool {
	var ascii, swapped int
	var newline bool
	for i := 0; i+1 < len(head); i += 2 {
		switch unit := order.Uint16(head[i:]); {
		case unit == 0:
			return false
		case unit < 0x80:
			ascii++
			newline = newline || unit == '\n'
		case unit&0x80ff == 0:
			swapped++
		}
	}
	if ascii >= 2 && ascii > len(head)/4 {
		return true
	}
	// One stray zero beside a line end is not enough to doubt good UTF-8.
	controls := 0
	for _, b := range head {
		if b < '\t' {
			controls++
		}
	}
	return newline && ascii >= swapped && (controls > 1 || !utf8.Valid(head))
}

// strictUTF16 fails on a lone surrogate or byte, which the decoder of x/text
// would replace without a word.
type strictUTF16 struct {
	transform.NopResetter
	order binary.ByteOrder
}

func (d strictUTF16) Transform(dst, src []byte, atEOF bool) (nDst, nSrc int, err error) {
	for len(src)-nSrc >= 2 {
		r, size := rune(d.order.Uint16(src[nSrc:])), 2
		if utf16.IsSurrogate(r) {
			if len(src)-nSrc < 4 {
				break
			}
			r, size = utf16.DecodeRune(r, rune(d.order.Uint16(src[nSrc+2:]))), 4
			if r == utf8.RuneError {
				return nDst, nSrc, errBadUTF16
			}
		}
		if len(dst)-nDst < utf8.RuneLen(r) {
			return nDst, nSrc, transform.ErrShortDst
		}
		nDst += utf8.EncodeRune(dst[nDst:], r)
		nSrc += size
	}
	switch {
	case nSrc == len(src):
		return nDst, nSrc, nil
	case atEOF:
		return nDst, nSrc, errBadUTF16
	}
	return nDst, nSrc, transform.ErrShortSrc
}

type failedReader struct{ err error }

func (f failedReader) Read([]byte) (int, error) { return 0, f.err }
