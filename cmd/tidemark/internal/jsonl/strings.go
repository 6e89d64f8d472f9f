package jsonl

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

var errEncoding = errors.New("this is not UTF-8: save the file as that, and give other bytes as base64")

// longestEscape is that of a surrogate pair.
const longestEscape = len(`\ud83c\udf0a`)

// longString writes the contents of a JSON string, whose opening quote has been read.
func (r *Reader) longString(w io.Writer) error {
	for {
		in, failure := r.in.Peek(max(r.in.Buffered(), longestEscape))
		// Unless the input ends here, the last bytes wait for the rest of what they begin.
		safe := len(in)
		if failure == nil {
			safe -= longestEscape - 1
		}
		out, at := r.unescaped[:0], 0
		for at < safe && in[at] != '"' {
			if c := in[at]; c >= ' ' && c < utf8.RuneSelf && c != '\\' {
				out, at = append(out, c), at+1
				continue
			}
			c, size, err := character(in[at:])
			if err != nil && failure != nil && !bytes.ContainsAny(in[at:], "\"\n") {
				return failure
			} else if err != nil {
				return err
			}
			out, at = utf8.AppendRune(out, c), at+size
		}
		ended := at < len(in) && in[at] == '"'
		if r.unescaped = out; ended {
			at, failure = at+1, nil
		}
		_, _ = r.in.Discard(at)
		if _, err := w.Write(out); err != nil {
			return err
		}
		if ended || failure != nil {
			return failure
		}
	}
}

// character decodes an escape, or a character that is not plain ASCII.
func character(in []byte) (c rune, size int, err error) {
	switch c, size = utf8.DecodeRune(in); {
	case c == utf8.RuneError && size == 1:
		return 0, 0, errEncoding
	case c == '\n' || c == '\r':
		return 0, 0, errors.New(`the line ends inside a string: close it, or write a line break as \n`)
	case c < ' ':
		return 0, 0, fmt.Errorf(`a string cannot hold %q as it is: write \u%04x`, c, c)
	case c != '\\':
		return c, size, nil
	}
	if len(in) > 1 {
		if at := bytes.IndexByte(escapeLetters, in[1]); at >= 0 {
			return rune(escapable[at]), 2, nil
		}
	}
	c, ok := codeUnit(in)
	if !ok {
		return 0, 0, fmt.Errorf(`%#q begins no escape of JSON: write a backslash as \\`, in[:min(len(in), 2)])
	} else if !utf16.IsSurrogate(c) {
		return c, longestEscape / 2, nil
	}
	low, _ := codeUnit(in[longestEscape/2:])
	if pair := utf16.DecodeRune(c, low); pair != utf8.RuneError {
		return pair, longestEscape, nil
	}
	return 0, 0, fmt.Errorf(`\u%04x is half a character: give bytes that are not text as base64`, c)
}

func codeUnit(in []byte) (_ rune, ok bool) {
	if len(in) < longestEscape/2 || !bytes.HasPrefix(in, []byte(`\u`)) {
		return 0, false
	}
	unit, err := strconv.ParseUint(string(in[2:longestEscape/2]), 16, 16)
	return rune(unit), err == nil
}

// shortString is longString for one that is to be held.
func (r *Reader) shortString() (string, error) {
	var s short
	err := r.longString(&s)
	return string(s), err
}

type short []byte

func (s *short) Write(p []byte) (int, error) {
	if len(*s)+len(p) > bufferSize {
		return 0, errors.New("the string is far too long for anything but a value")
	}
	*s = append(*s, p...)
	return len(p), nil
}

// base64Writer decodes what is written to it. Like the API it takes line breaks, missing padding and the URL-safe alphabet.
type base64Writer struct {
	to io.Writer
	// pending is the digits that have yet to be decoded.
	pending, decoded []byte
	padded           bool
}

var errBase64 = errors.New("this is not base64")

func (b *base64Writer) reset(to io.Writer) { b.to, b.pending, b.padded = to, b.pending[:0], false }

func (b *base64Writer) Write(p []byte) (int, error) {
	for _, c := range p {
		switch c {
		case ' ', '\t', '\r', '\n':
			continue
		case '=':
			b.padded = true
			continue
		case '-':
			c = '+'
		case '_':
			c = '/'
		}
		if b.padded {
			return 0, errBase64
		}
		b.pending = append(b.pending, c)
	}
	return len(p), b.decode(len(b.pending) / 4 * 4)
}

func (b *base64Writer) end() error { return b.decode(len(b.pending)) }

func (b *base64Writer) decode(digits int) (err error) {
	if b.decoded, err = base64.RawStdEncoding.AppendDecode(b.decoded[:0], b.pending[:digits]); err != nil {
		return errBase64
	}
	b.pending = append(b.pending[:0], b.pending[digits:]...)
	_, err = b.to.Write(b.decoded)
	return err
}
