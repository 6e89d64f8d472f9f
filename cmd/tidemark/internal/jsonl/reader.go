package jsonl

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"
)

// Reader reads records, however an editor or a shell has saved them. A record may span lines, as jq prints it.
type Reader struct {
	in *bufio.Reader
	// line is where the input is, and began where the last record did.
	line, began int
	unescaped   []byte
	base64      base64Writer
}

// NewReader reads the start of the input to learn its encoding.
func NewReader(raw io.Reader) (*Reader, error) {
	in, err := plain(raw)
	return &Reader{in: in, line: 1}, err
}

// Line is the number of the line on which the last record began, whether it was good or not.
func (r *Reader) Line() int { return r.began }

var errCut = errors.New("the input ends in the middle of this line: it may have been cut short")

// Next reads a record, and writes its value to w. After the last one it returns io.EOF itself.
func (r *Reader) Next(w io.Writer) (Record, error) {
	c, err := r.token()
	switch r.began = r.line; {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return Record{}, errCut
	case err != nil:
		return Record{}, err
	case c == '[':
		return Record{}, errors.New("this is a JSON array, not an object a line: convert it with jq -c '.[]'")
	case c == rune(abandoned[0]) && r.skip(abandoned[1:]):
		return Record{}, errors.New("the export that wrote this failed here, so keys are missing: export again")
	case c != '{':
		return Record{}, fmt.Errorf(`expected a JSON object such as {"key":"a","text":"b"}, found %q`, c)
	}
	record, err := r.object(w)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errCut
	}
	return record, err
}

// object reads what follows the opening brace.
func (r *Reader) object(w io.Writer) (record Record, err error) {
	var given []string
	for after := ','; after == ','; {
		var name string
		if _, err = r.expect(`"`, "a field's name in double quotes"); err != nil {
			return record, err
		}
		if name, err = r.shortString(); err != nil {
			return record, err
		}
		if _, err = r.expect(":", "a colon"); err != nil {
			return record, err
		}
		switch has, err := r.field(name, &record, w); {
		case err != nil:
			return record, fmt.Errorf("field %.40q: %w", name, err)
		case has && slices.Contains(given, name):
			return record, fmt.Errorf("field %q is given twice", name)
		case has:
			given = append(given, name)
		}
		if after, err = r.expect(",}", "a comma or a closing brace"); err != nil {
			return record, err
		}
	}
	return complete(record, given)
}

// complete checks which fields a record has, and gives it the content type that the API would.
func complete(record Record, given []string) (Record, error) {
	if !slices.Contains(given, "key") {
		return record, errors.New(`"key" is missing`)
	}
	values := slices.DeleteFunc(given, func(name string) bool { return name == "key" || name == "content_type" })
	switch {
	case len(values) == 0:
		return record, errors.New(`the value is missing: give "text" or "base64"`)
	case len(values) > 1:
		return record, fmt.Errorf("there is both %q and %q: give one", values[0], values[1])
	case values[0] == "text":
		record.ContentType = cmp.Or(record.ContentType, "text/plain; charset=utf-8")
	default:
		record.ContentType = cmp.Or(record.ContentType, "application/octet-stream")
	}
	return record, nil
}

// field reads a field's value. One that is null counts as absent.
func (r *Reader) field(name string, record *Record, w io.Writer) (has bool, err error) {
	if !slices.Contains([]string{"key", "content_type", "text", "base64", "erased"}, name) {
		return false, errors.New(`unknown: a line has "key", "content_type", and "text" or "base64"`)
	}
	c, err := r.token()
	switch {
	case err != nil || c == 'n' && r.skip("ull"):
		return false, err
	case name == "erased":
		if record.Erased = c == 't' && r.skip("rue"); !record.Erased && (c != 'f' || !r.skip("alse")) {
			err = errors.New("expected true or false")
		}
		return record.Erased, err
	case c != '"':
		return false, fmt.Errorf("expected a string in double quotes, found %q", c)
	case name == "text":
		return true, r.longString(w)
	case name == "base64":
		r.base64.reset(w)
		if err := r.longString(&r.base64); err != nil {
			return true, err
		}
		return true, r.base64.end()
	case name == "key":
		*(*string)(&record.Key), err = r.shortString()
	default:
		record.ContentType, err = r.shortString()
	}
	return true, err
}

// token returns the next character that is not space. A byte-order mark counts as that, since files get joined.
func (r *Reader) token() (rune, error) {
	for previous := rune(0); ; {
		c, size, err := r.in.ReadRune()
		switch {
		case err != nil:
			return 0, err
		case c == utf8.RuneError && size == 1:
			return 0, errEncoding
		case c == '\r' || c == '\n' && previous != '\r':
			r.line++
		case c != '\n' && c != ' ' && c != '\t' && c != '\ufeff':
			return c, nil
		}
		previous = c
	}
}

// expect reads a token that is one of some characters.
func (r *Reader) expect(characters, description string) (rune, error) {
	c, err := r.token()
	if err == nil && !strings.ContainsRune(characters, c) {
		err = fmt.Errorf("expected %s, found %q", description, c)
	}
	return c, err
}

// skip passes over some text if that comes next.
func (r *Reader) skip(text string) bool {
	next, _ := r.in.Peek(len(text))
	if string(next) != text {
		return false
	}
	_, _ = r.in.Discard(len(text))
	return true
}
