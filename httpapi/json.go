package httpapi

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"

	strict "github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/text/encoding/unicode"

	"github.com/tidemark-db/tidemark"
)

// decode reads a JSON body, whatever its Content-Type says. Arrays down to
// listDepth hold keys, and are counted before any memory is spent on them.
func decode[T any](x *exchange, into *T, listDepth int) error {
	data, err := x.document()
	if err != nil {
		return err
	}
	return parse(x, data, into, listDepth)
}

// document reads a body that is to be held in memory whole.
func (x *exchange) document() ([]byte, error) {
	if x.invalid != nil {
		return nil, x.invalid
	}
	b, err := x.body(x.api.limits.MaxRequestSize, "--max-request-size")
	if err != nil {
		return nil, err
	}
	return b.all()
}

func parse[T any](x *exchange, data []byte, into *T, listDepth int) error {
	data, err := asUTF8(data)
	if err != nil {
		return err
	}
	if len(bytes.TrimSpace(data)) == 0 {
		return errNoBody
	}
	// A key may be listed twice, as read and as written, and have a commit to itself.
	limits := x.api.limits
	switch depth, listed := measure(data, listDepth); {
	case depth > limits.MaxNesting:
		return tidemark.ErrInvalidRequest.Errorf("the JSON is nested more than %d deep (--max-nesting)", limits.MaxNesting)
	case listed > 3*limits.MaxKeys:
		return x.tooManyKeys()
	}
	return explainJSON(data, strict.Unmarshal(data, into, rejectUnknown, rejectNullText))
}

var (
	errNoBody     = tidemark.ErrInvalidRequest.Errorf("the request has no body: send a JSON object")
	rejectUnknown = strict.RejectUnknownMembers(true)
	// rejectNullText keeps a null among properties from being stored as empty text.
	rejectNullText = strict.WithUnmarshalers(strict.UnmarshalFromFunc(func(d *jsontext.Decoder, values *map[string]string) error {
		var given map[string]*string
		if err := strict.UnmarshalDecode(d, &given); err != nil || given == nil {
			return err
		}
		*values = make(map[string]string, len(given))
		for name, value := range given {
			if value == nil {
				return tidemark.ErrInvalidRequest.Errorf("%.100q is null: give it text, or remove it", name)
			}
			(*values)[name] = *value
		}
		return nil
	}))
)

// asUTF8 drops a byte-order mark and converts UTF-16. JSON begins with an ASCII
// character, so a zero among the first two bytes gives away UTF-16 without a mark.
func asUTF8(data []byte) ([]byte, error) {
	var order unicode.Endianness
	switch {
	case len(data) < 2:
		return data, nil
	case data[0] == 0 || data[0] == 0xFE && data[1] == 0xFF:
		order = unicode.BigEndian
	case data[1] == 0 || data[0] == 0xFF && data[1] == 0xFE:
		order = unicode.LittleEndian
	default:
		return bytes.TrimPrefix(data, []byte("\uFEFF")), nil
	}
	converted, err := unicode.UTF16(order, unicode.UseBOM).NewDecoder().Bytes(data)
	if err == nil {
		// The decoder replaces what it cannot read, which encoding again brings to light.
		var again []byte
		if again, err = unicode.UTF16(order, unicode.IgnoreBOM).NewEncoder().Bytes(converted); err == nil && bytes.HasSuffix(data, again) {
			return converted, nil
		}
	}
	return nil, tidemark.ErrInvalidRequest.Errorf("the body looks like UTF-16 but is not valid UTF-16: send UTF-8")
}

// measure returns how deeply JSON text is nested, and about how many elements its
// arrays hold down to listDepth.
func measure(data []byte, listDepth int) (deepest, listed int) {
	depth := 0
	var arrays uint64 // bit n is set if the container at depth n is an array
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			i += stringLength(data[i+1:]) + 1
		case '{':
			depth++
			arrays &^= 1 << depth
		case '[':
			depth++
			arrays |= 1 << depth
		case '}', ']':
			depth = max(depth-1, 0)
		case ',':
			if depth <= listDepth && arrays&(1<<depth) != 0 {
				listed++
			}
		}
		deepest = max(deepest, depth)
	}
	return deepest, listed
}

// stringLength finds the quote that ends a JSON string.
func stringLength(data []byte) int {
	for from := 0; ; {
		n := bytes.IndexByte(data[from:], '"')
		if n < 0 {
			return len(data)
		}
		end := from + n
		if backslashes := end - len(bytes.TrimRight(data[:end], `\`)); backslashes%2 == 0 {
			return end
		}
		from = end + 1
	}
}

// explainJSON words a decoder's error for someone who has not seen the Go types.
func explainJSON(data []byte, err error) error {
	if err == nil {
		return nil
	}
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		before := data[:min(int(syntax.ByteOffset), len(data))]
		line, column := bytes.Count(before, []byte("\n"))+1, len(before)-bytes.LastIndexByte(before, '\n')
		cause := syntax.Err.Error()
		switch {
		case errors.Is(syntax.Err, jsontext.ErrDuplicateName):
			cause = "field " + fieldPath(syntax.JSONPointer) + " is given twice"
		case errors.Is(syntax.Err, io.ErrUnexpectedEOF):
			cause = "it ends too soon"
		}
		return tidemark.ErrInvalidRequest.Errorf("the body is not valid JSON at line %d, column %d: %s", line, column, cause)
	}
	semantic, ok := errors.AsType[*strict.SemanticError](err)
	if !ok {
		return locate("the body", err)
	}
	where := fieldPath(semantic.JSONPointer)
	if errors.Is(err, strict.ErrUnknownName) {
		return tidemark.ErrInvalidRequest.Errorf("unknown field %s: the fields there are %s", where, strings.Join(fieldNames(semantic.GoType), ", "))
	}
	if _, ours := errors.AsType[*tidemark.Error](err); ours || semantic.GoType == nil {
		return locate(where, err)
	}
	return tidemark.ErrInvalidRequest.Errorf("%s must be %s", where, jsonKind(semantic.GoType))
}

// fieldPath writes /writes/0/key as "writes[0].key".
func fieldPath(pointer jsontext.Pointer) string {
	if pointer == "" {
		return "the body"
	}
	var path strings.Builder
	for token := range pointer.Tokens() {
		if token != "" && strings.Trim(token, "0123456789") == "" {
			path.WriteString("[" + token + "]")
		} else {
			path.WriteString("." + token)
		}
	}
	return fmt.Sprintf("%.200q", strings.TrimPrefix(path.String(), "."))
}

func fieldNames(t reflect.Type) (names []string) {
	if t == nil || t.Kind() != reflect.Struct {
		return nil
	}
	for _, field := range reflect.VisibleFields(t) {
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" && name != "-" {
			names = append(names, name)
		}
	}
	return names
}

func jsonKind(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Pointer:
		return jsonKind(t.Elem())
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Slice:
		return "an array"
	case reflect.Struct, reflect.Map:
		return "an object"
	default:
		return "a whole number"
	}
}
