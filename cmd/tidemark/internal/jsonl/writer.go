// Package jsonl writes and reads the format of export and import: a JSON object a line, with a
// "key", a "content_type", and the value as "text" if that is UTF-8, else as "base64".
// A line may be gigabytes long, so values are streamed and never held.
package jsonl

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/tidemark-db/tidemark"
)

const bufferSize = 64 << 10

// Record is a line without its value.
type Record struct {
	Key         tidemark.Key
	ContentType string
	// Erased marks a key whose value had been destroyed, so that the line has none.
	Erased bool
}

// Writer writes records. The first failure of its output is returned by every later call.
type Writer struct {
	out            *bufio.Writer
	chunk, escaped []byte
}

// NewWriter returns a writer that must be ended with Flush or Abandon.
func NewWriter(out io.Writer) *Writer {
	return &Writer{out: bufio.NewWriterSize(out, bufferSize), chunk: make([]byte, bufferSize)}
}

// Write writes a line. Unless the record is erased, it opens the value twice: first to learn whether it is text.
func (w *Writer) Write(r Record, open func() (io.ReadCloser, error)) (err error) {
	head := appendEscaped([]byte(`{"key":"`), []byte(r.Key))
	head = appendEscaped(append(head, `","content_type":"`...), []byte(r.ContentType))
	if r.Erased {
		return w.write(append(head, `","erased":true}`+"\n"...))
	}
	switch err = w.inChunks(open, checkText); {
	case err == nil:
		_ = w.write(append(head, `","text":"`...))
		err = w.inChunks(open, func(chunk []byte) error {
			w.escaped = appendEscaped(w.escaped[:0], chunk)
			return w.write(w.escaped)
		})
	case errors.Is(err, errNotText):
		_ = w.write(append(head, `","base64":"`...))
		encoder := base64.NewEncoder(base64.StdEncoding, w.out)
		err = w.inChunks(open, func(chunk []byte) error {
			_, err := encoder.Write(chunk)
			return err
		})
		_ = encoder.Close()
	}
	if err != nil {
		return err
	}
	return w.write([]byte("\"}\n"))
}

func (w *Writer) write(data []byte) error {
	_, err := w.out.Write(data)
	return err
}

// Flush ends an output that is complete.
func (w *Writer) Flush() error { return w.out.Flush() }

// Abandon ends an output that is not, with a line that is no JSON, so that no program takes it for complete.
func (w *Writer) Abandon() error {
	_ = w.write([]byte("\n" + abandoned + "\n"))
	return w.Flush()
}

const abandoned = "INCOMPLETE: the export failed here"

var errNotText = errors.New("not UTF-8")

func checkText(chunk []byte) error {
	if !utf8.Valid(chunk) {
		return errNotText
	}
	return nil
}

// inChunks hands a value to fn in parts that split no character.
func (w *Writer) inChunks(open func() (io.ReadCloser, error), fn func([]byte) error) error {
	value, err := open()
	if err != nil {
		return err
	}
	defer value.Close()
	for held := 0; ; {
		n, err := value.Read(w.chunk[held:])
		if n += held; errors.Is(err, io.EOF) {
			return fn(w.chunk[:n])
		} else if err != nil {
			return err
		}
		whole := n
		for i := max(n-utf8.UTFMax+1, 0); i < n; i++ {
			if !utf8.FullRune(w.chunk[i:n]) {
				whole = min(whole, i)
			}
		}
		if err := fn(w.chunk[:whole]); err != nil {
			return err
		}
		held = copy(w.chunk, w.chunk[whole:n])
	}
}

// The characters that JSON has short escapes for, and their letters.
var escapable, escapeLetters = []byte("\"\\\n\r\t\b\f/"), []byte(`"\nrtbf/`)

// appendEscaped also escapes what a terminal might obey, or show as something else.
func appendEscaped(out, text []byte) []byte {
	for len(text) > 0 {
		if c := text[0]; c >= ' ' && c <= '~' && c != '"' && c != '\\' {
			out, text = append(out, c), text[1:]
			continue
		}
		r, size := utf8.DecodeRune(text)
		if at := bytes.IndexByte(escapable, text[0]); at >= 0 {
			out = append(out, '\\', escapeLetters[at])
		} else if unicode.IsPrint(r) {
			out = utf8.AppendRune(out, r)
		} else {
			for _, unit := range utf16.AppendRune(nil, r) {
				out = fmt.Appendf(out, `\u%04x`, unit)
			}
		}
		text = text[size:]
	}
	return out
}
