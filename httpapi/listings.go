package httpapi

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/pg"
)

const (
	usualMaxSize = 64 << 10
	// valuePageMemory is about what a page with values holds at most.
	valuePageMemory = 5 << 20
)

// span reads the keys that a request is about, within what the caller may see.
func (x *exchange) span() pg.Span {
	return pg.Span{Prefix: x.prefix(x.query.Get("prefix")), Start: x.query.Get("start"), End: x.query.Get("end")}
}

// maxSize returns the size up to which values are wanted, or nil if none are.
func (x *exchange) maxSize() *int64 {
	wanted := x.choice("values", "false", "true")
	if !x.query.Has("max_size") {
		if !wanted {
			return nil
		}
		return new(int64(usualMaxSize))
	}
	size, err := strconv.ParseInt(strings.TrimSpace(x.query.Get("max_size")), 10, 64)
	if err != nil || size < 0 {
		x.note("max_size", tidemark.ErrInvalidRequest.Errorf("%.40q is not a number of bytes", x.query.Get("max_size")))
	} else if !wanted {
		x.note("max_size", errors.New("it goes with values=true"))
	}
	return &size
}

func (a *API) list(x *exchange) error {
	span, page, want := x.span(), x.paging(1000), x.freshness()
	query := pg.ListQuery{
		Space: tidemark.Objects, Prefix: span.Prefix, Start: span.Start, End: span.End, Before: x.before(),
		Delimiter: x.query.Get("delimiter"), Descending: x.choice("order", "asc", "desc"),
	}
	if x.query.Has("delimiter") && (query.Delimiter == "" || pg.ValidatePrefix(query.Delimiter) != nil) {
		x.note("delimiter", errors.New("give some text that a key can hold, such as /"))
	}
	if page.ValuesUpTo = x.maxSize(); x.invalid != nil {
		return x.invalid
	}
	// Folders are those of the prefix that was asked for, though the caller may see only a part of it.
	if asked := x.query.Get("prefix"); query.Delimiter != "" && asked != span.Prefix {
		query.FoldersOf = &asked
	}
	listing, err := a.config.Objects.List(x.context(), query, page, want)
	if err != nil {
		return err
	}
	if page.ValuesUpTo == nil {
		return reply(x, http.StatusOK, listing)
	}
	return x.sendValues(listing, *page.ValuesUpTo)
}

// sendValues streams a wire.ValueListing, since one value may be larger than memory.
func (x *exchange) sendValues(listing wire.Listing, maxSize int64) error {
	held := int64(0)
	for _, r := range listing.Objects {
		if r.Size <= maxSize {
			held += min(r.Size, transferMemory)
		}
	}
	if err := x.reserve(min(held, valuePageMemory)); err != nil {
		return err
	}
	revisions, err := x.api.config.Objects.Values(x.context(), listing, maxSize)
	if err != nil {
		return err
	}
	x.Header()["Content-Type"] = jsonType
	out := bufio.NewWriterSize(x, int(min(4<<10+2*held+200*int64(len(revisions)), 128<<10)))
	_, _ = out.WriteString(`{"objects":[`)
	for i := range revisions {
		r := &revisions[i]
		if i > 0 {
			_ = out.WriteByte(',')
		}
		encoded, _ := json.Marshal(wire.Listed{Revision: r.Revision, Erased: r.Erased()})
		if _, _ = out.Write(encoded[:len(encoded)-1]); r.Size <= maxSize && !r.Erased() {
			if err := x.writeValue(out, r); err != nil {
				return err
			}
		}
		_ = out.WriteByte('}')
	}
	listing.Objects = nil
	rest, _ := json.Marshal(listing)
	_, _ = out.WriteString("]" + strings.TrimPrefix(string(rest), `{"objects":null`) + "\n")
	return out.Flush()
}

// writeValue adds a revision's value to a JSON object: as text if it is UTF-8, and else as base64. A blob is read twice for that.
func (x *exchange) writeValue(out *bufio.Writer, r *pg.Revision) error {
	isText := true
	err := x.eachPart(r, func(part []byte) bool {
		isText = utf8.Valid(part)
		return isText
	})
	if err != nil {
		return err
	}
	if !isText {
		return x.writeBase64(out, r)
	}
	_, _ = out.WriteString(`,"text":"`)
	err = x.eachPart(r, func(part []byte) bool {
		quoted, _ := jsontext.AppendQuote(out.AvailableBuffer(), part)
		_, err := out.Write(quoted[1 : len(quoted)-1])
		return err == nil
	})
	return errors.Join(err, out.WriteByte('"'))
}

// eachPart calls visit with a value in parts that split no character, until it returns false.
func (x *exchange) eachPart(r *pg.Revision, visit func([]byte) bool) error {
	if r.Blob == "" {
		visit(r.Value)
		return nil
	}
	for value := bufio.NewReaderSize(x.api.config.Store.Open(x.context(), r), 64<<10); ; {
		part, err := value.Peek(value.Size())
		if errors.Is(err, io.EOF) {
			visit(part)
			return nil
		} else if err != nil {
			return err
		}
		end := len(part) - 1
		for end > len(part)-utf8.UTFMax && !utf8.RuneStart(part[end]) {
			end--
		}
		if !visit(part[:end]) {
			return nil
		}
		_, _ = value.Discard(end)
	}
}

func (a *API) usage(x *exchange) error {
	span, before, want := x.span(), x.before(), x.freshness()
	if x.invalid != nil {
		return x.invalid
	}
	usage, err := a.config.Objects.Usage(x.context(), span, before, want)
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, usage)
}
