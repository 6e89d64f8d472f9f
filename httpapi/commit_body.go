package httpapi

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/pg"
)

// decodeCommit reads the body of a commit or a vote.
func (x *exchange) decodeCommit() (pg.Commit, error) {
	var body wire.Commit
	values, err := decodeAttached(x, &body, 2)
	if err = cmp.Or(err, values.handOut(body.Writes), values.leftOver()); err != nil {
		return pg.Commit{}, err
	}
	return x.toCommit(&body)
}

func (x *exchange) toCommit(body *wire.Commit) (c pg.Commit, err error) {
	if err := x.allowKeys(countKeys(body)); err != nil {
		return c, err
	}
	if c, err = x.annotatedCommit(body.Annotation); err != nil {
		return c, err
	}
	c.Writes, c.MaxKeys = make([]pg.Write, 0, len(body.Writes)), x.api.limits.MaxKeys
	for i := range body.Writes {
		w := &body.Writes[i]
		if err := x.addWrite(&c, w); err != nil {
			return c, locate(fmt.Sprintf("writes[%d]", i), err)
		}
		if w.IfTID != nil {
			c.Checks = append(c.Checks, pg.Check{Space: tidemark.Objects, Key: w.Key, Test: pg.IsCurrent, TID: *w.IfTID})
		}
	}
	if err := x.allowReads("reads", body.Reads); err != nil {
		return c, err
	}
	for _, read := range body.Reads {
		c.Checks = append(c.Checks, pg.Check{Space: tidemark.Objects, Key: read.Key, Test: pg.IsCurrent, TID: *read.TID})
	}
	for i, r := range body.Ranges {
		if err := x.addRange(&c, r); err != nil {
			return c, locate(fmt.Sprintf("ranges[%d]", i), err)
		}
	}
	return c, nil
}

func (x *exchange) addWrite(c *pg.Commit, w *wire.Write) error {
	if w.Prefix == nil {
		write, err := x.toWrite(w)
		c.Writes = append(c.Writes, write)
		return err
	}
	if !w.Delete || w.Key != "" || w.IfTID != nil || w.ContentType != "" || w.Lease != nil || w.TTL != nil || countValues(w) != 1 {
		return errors.New(`a write with a prefix takes "delete": true and nothing else; to make it conditional, add "ranges"`)
	}
	c.Clear = append(c.Clear, pg.Span{Prefix: *w.Prefix})
	return x.allowClearing(*w.Prefix)
}

func (x *exchange) addRange(c *pg.Commit, r wire.Range) error {
	switch {
	case r.Prefix == nil:
		return errors.New(`"prefix" is missing: give that of the listing, or "" for all keys`)
	case r.AsOf == nil:
		return errors.New(`"as_of" is missing: give that of the listing`)
	}
	// As the listing was narrowed.
	prefix, err := x.grant.Narrow(*r.Prefix)
	c.Ranges = append(c.Ranges, pg.Range{Span: pg.Span{Prefix: prefix, Start: r.Start, End: r.End}, AsOf: *r.AsOf})
	return err
}

// countKeys counts a key that is both read and written once, and a range as one.
func countKeys(body *wire.Commit) int {
	if len(body.Reads) == 0 || len(body.Writes) == 0 {
		return len(body.Reads) + len(body.Writes) + len(body.Ranges)
	}
	keys := make(map[tidemark.Key]struct{}, len(body.Reads))
	for _, read := range body.Reads {
		keys[read.Key] = struct{}{}
	}
	for i := range body.Writes {
		keys[body.Writes[i].Key] = struct{}{}
	}
	return len(keys) + len(body.Ranges)
}

func (x *exchange) allowReads(field string, reads []wire.Read) error {
	for i, read := range reads {
		err := x.grant.Allow(read.Key)
		if err == nil && read.TID == nil {
			err = errors.New(`"tid" is missing: give the tid that was read, or 0 if the key did not exist`)
		}
		if err != nil {
			return locate(fmt.Sprintf("%s[%d]", field, i), err)
		}
	}
	return nil
}

func (x *exchange) annotatedCommit(annotation tidemark.Annotation) (pg.Commit, error) {
	switch meta := jsontext.Value(annotation.Meta); {
	case len(meta) == 0 || meta.Kind() == 'n':
		annotation.Meta = nil
	case meta.Kind() == '{':
		annotation.Meta = compact(meta)
	default:
		return pg.Commit{}, tidemark.ErrInvalidRequest.Errorf(`"meta" must be an object`)
	}
	return x.newCommit(annotation), nil
}

// compact drops the space between the tokens of valid JSON, and leaves numbers and order as they
// were written. Unlike jsontext.Value.Compact, it needs no second copy of the value.
func compact(value jsontext.Value) []byte {
	kept := value[:0]
	for i := 0; i < len(value); i++ {
		switch value[i] {
		case ' ', '\t', '\r', '\n':
		case '"':
			quoted := value[i:][:stringLength(value[i+1:])+2]
			kept, i = append(kept, quoted...), i+len(quoted)-1
		default:
			kept = append(kept, value[i])
		}
	}
	return kept
}

func countValues(w *wire.Write) (given int) {
	for _, has := range [...]bool{w.Text != nil, w.JSON != nil, w.Base64 != nil, w.Attached != nil, w.Blob != "", w.Delete} {
		if has {
			given++
		}
	}
	return given
}

func (x *exchange) toWrite(w *wire.Write) (pg.Write, error) {
	write := pg.Write{Space: tidemark.Objects, Key: w.Key, Value: w.Base64, Blob: w.Blob, Deleted: w.Delete}
	if err := cmp.Or(x.grant.Allow(w.Key), setEnd(&write, w.Lease, w.TTL)); err != nil {
		return write, err
	}
	given := countValues(w)
	usualType := octetStream
	switch {
	case given != 1:
		return write, fmt.Errorf("a write needs exactly one of text, json, base64, attached, blob and delete, and this has %d", given)
	case w.Delete && w.ContentType != "":
		return write, errors.New("a deletion has no content_type")
	case w.Delete:
		return write, nil
	case w.Attached != nil:
		write.Value = w.Attachment
	case w.Text != nil:
		write.Value, usualType = []byte(*w.Text), "text/plain; charset=utf-8"
	case w.JSON != nil:
		write.Value, usualType = compact(jsontext.Value(w.JSON)), "application/json"
	}
	if limit := x.api.limits.MaxValueSize; int64(len(write.Value)) > int64(limit) {
		return write, tidemark.ErrTooLarge.Errorf("the value is larger than %s (--max-value-size)", limit)
	}
	write.ContentType = cmp.Or(w.ContentType, usualType)
	return write, nil
}
