package jsonl

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/transform"
)

// plain undoes gzip, and turns UTF-16 and UTF-32 into UTF-8. A byte-order mark stays.
func plain(raw io.Reader) (*bufio.Reader, error) {
	in := bufio.NewReaderSize(raw, bufferSize)
	start, err := in.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if bytes.HasPrefix(start, []byte("\x1f\x8b")) {
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, err
		}
		in = bufio.NewReaderSize(unzipped, bufferSize)
		// A failure comes again with the next read.
		start, _ = in.Peek(4)
	}
	if wide := wideEncoding(start); wide != nil {
		in = bufio.NewReaderSize(transform.NewReader(in, wide), bufferSize)
	}
	return in, nil
}

// wideEncoding goes by the mark or, since JSON begins with ASCII, by where the zeros are. It is nil for UTF-8.
func wideEncoding(start []byte) transform.Transformer {
	switch {
	case len(start) < 2:
	case start[0] == 0 && start[1] == 0:
		return wideDecoder{width: 4, order: binary.BigEndian}
	case bytes.Equal(start[2:], []byte{0, 0}):
		return wideDecoder{width: 4, order: binary.LittleEndian}
	case start[0] == 0 || bytes.HasPrefix(start, []byte("\xfe\xff")):
		return wideDecoder{width: 2, order: binary.BigEndian}
	case start[1] == 0 || bytes.HasPrefix(start, []byte("\xff\xfe")):
		return wideDecoder{width: 2, order: binary.LittleEndian}
	}
	return nil
}

var errWide = errors.New("half a character, or none, is in this UTF-16 or UTF-32: give bytes that are not text as base64")

// wideDecoder fails where those of x/text would put U+FFFD.
type wideDecoder struct {
	transform.NopResetter
	// width is the size of a code unit.
	width int
	order binary.ByteOrder
}

func (d wideDecoder) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	for read < len(src) {
		c, size := d.next(src[read:])
		switch {
		case size == 0 && atEOF:
			return written, read, io.ErrUnexpectedEOF
		case size == 0:
			return written, read, transform.ErrShortSrc
		case !utf8.ValidRune(c):
			return written, read, errWide
		case written+utf8.RuneLen(c) > len(dst):
			return written, read, transform.ErrShortDst
		}
		written, read = written+utf8.EncodeRune(dst[written:], c), read+size
	}
	return written, read, nil
}

// next returns the first character, which may be invalid. Its size is zero if the bytes end within it.
func (d wideDecoder) next(src []byte) (c rune, size int) {
	if len(src) < d.width {
		return 0, 0
	} else if d.width == 4 {
		return rune(d.order.Uint32(src)), 4
	}
	if c = rune(d.order.Uint16(src)); !utf16.IsSurrogate(c) {
		return c, 2
	} else if len(src) < 4 {
		return 0, 0
	}
	if pair := utf16.DecodeRune(c, rune(d.order.Uint16(src[2:]))); pair != utf8.RuneError {
		return pair, 4
	}
	return c, 2
}
