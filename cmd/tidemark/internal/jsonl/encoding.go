package jsonl

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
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
		in = bufio.NewReaderSize(wide.NewDecoder().Reader(in), bufferSize)
	}
	return in, nil
}

// wideEncoding goes by the mark or, since JSON begins with ASCII, by where the zeros are. It is nil for UTF-8.
func wideEncoding(start []byte) encoding.Encoding {
	switch {
	case len(start) < 2:
	case start[0] == 0 && start[1] == 0:
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case bytes.Equal(start[2:], []byte{0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case start[0] == 0 || bytes.HasPrefix(start, []byte("\xfe\xff")):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case start[1] == 0 || bytes.HasPrefix(start, []byte("\xff\xfe")):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return nil
}
