package pg

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"io"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/tidemark-db/tidemark"
)

const (
	// InlineLimit is the size above which a value is stored as a blob.
	InlineLimit = 64 << 10

	maxLabel      = 1 << 10
	maxAnnotation = 64 << 10
)

// stage does all that can be done before a batch: it refuses what the database
// would refuse, so that no request can fail its neighbours, and uploads large values.
func (s *Store) stage(ctx context.Context, sub *submission) error {
	if err := s.Writable(); err != nil {
		return err
	}
	if sub.kind == kindFinish || sub.kind == kindRecall {
		return nil
	}
	if err := sub.validate(); err != nil {
		return err
	}
	for _, r := range sub.Ranges {
		sub.ranges = append(sub.ranges, rangeCheck{bounds: r.bounds(), asOf: r.AsOf, since: r.AsOf})
	}
	var digest *digest
	if sub.IdempotencyKey != "" && !sub.Derived {
		digest = sub.digestRequest()
	}
	sub.Writes = slices.Clone(sub.Writes)
	for i := range sub.Writes {
		if err := s.stageValue(ctx, sub, &sub.Writes[i], digest); err != nil {
			return err
		}
	}
	if sub.IdempotencyKey != "" {
		if sub.Derived {
			digest = newDigest()
		}
		sub.name(digest)
	}
	return nil
}

// name sets what is stored of a submission that has an idempotency key.
func (sub *submission) name(request *digest) {
	key := newDigest()
	key.texts(sub.Identity, sub.IdempotencyKey)
	// Keeping its beginning lets keys that begin with the time share index pages.
	sub.idempotency, sub.fingerprint = sub.IdempotencyKey[:min(len(sub.IdempotencyKey), 8)]+string(key.sum()), request.sum()
}

func (s *Store) stageValue(ctx context.Context, sub *submission, w *Write, digest *digest) (err error) {
	if w.Deleted || w.copyOf != 0 {
		return nil
	}
	if w.Blob != "" {
		// Whether the blob exists is for the commit to say, after it has looked for an earlier result.
		w.size, err = s.blobSize(ctx, w.Blob)
		return err
	}
	if w.Body != nil {
		if w.Value, err = io.ReadAll(io.LimitReader(w.Body, InlineLimit+1)); err != nil {
			return err
		}
	}
	w.size = int64(len(w.Value))
	if digest != nil {
		_, _ = digest.Write(w.Value)
		defer func() { digest.numbers(w.size) }()
	}
	if w.size <= InlineLimit {
		return nil
	}
	var whole io.Reader = bytes.NewReader(w.Value)
	switch {
	case w.Body != nil && digest != nil:
		whole = io.MultiReader(whole, io.TeeReader(w.Body, digest))
	case w.Body != nil:
		whole = io.MultiReader(whole, w.Body)
	}
	if w.Blob, w.size, err = s.Upload(ctx, whole); err != nil {
		return err
	}
	w.Value = nil
	sub.uploads = append(sub.uploads, w.Blob)
	return nil
}

func (c *Commit) validate() error {
	if len(c.Writes)+len(c.Checks)+len(c.Ranges)+len(c.Clear) == 0 {
		return tidemark.ErrInvalidRequest.Errorf("the transaction is empty: give it writes or reads")
	}
	if len(c.Ranges)+len(c.Clear) > maxRanges {
		return tidemark.ErrInvalidRequest.Errorf("the transaction has more than %d ranges and prefixes: use fewer and wider ones", maxRanges)
	}
	for _, span := range c.spans() {
		if err := span.validate(); err != nil {
			return err
		}
	}
	if err := c.validateTexts(); err != nil {
		return err
	}
	written := make(map[spaceKey]struct{}, len(c.Writes))
	for i := range c.Writes {
		w := &c.Writes[i]
		if err := w.validate(); err != nil {
			return err
		}
		if _, twice := written[spaceKey{w.Space, w.Key}]; twice {
			return tidemark.ErrInvalidRequest.Errorf("key %q is written twice: a transaction writes a key once", w.Key)
		}
		written[spaceKey{w.Space, w.Key}] = struct{}{}
	}
	for _, check := range c.Checks {
		if err := validateKey(check.Space, check.Key); err != nil {
			return err
		}
		if testNames[check.Test] == "" {
			return tidemark.ErrInvalidRequest.Errorf("the check of %q has no test", check.Key)
		}
	}
	return nil
}

func (c *Commit) validateTexts() error {
	for _, field := range [...]struct {
		name, text string
		limit      int
	}{
		{"user", c.User, maxLabel}, {"description", c.Description, maxAnnotation}, {"meta", string(c.Meta), maxAnnotation},
		{"identity", c.Identity, maxLabel}, {"the idempotency key", c.IdempotencyKey, maxLabel}, {"the caller's prefix", c.Scope, maxAnnotation},
	} {
		if len(field.text) > field.limit {
			return tidemark.ErrTooLarge.Errorf("%s is %d bytes long: the limit is %d", field.name, len(field.text), field.limit)
		}
		if !isStorable(field.text) {
			return tidemark.ErrInvalidRequest.Errorf("%s must be UTF-8 without NUL characters", field.name)
		}
	}
	return nil
}

func (c *Commit) spans() []Span {
	spans := slices.Clone(c.Clear)
	for _, r := range c.Ranges {
		spans = append(spans, r.Span)
	}
	return spans
}

type spaceKey struct {
	space tidemark.Space
	key   tidemark.Key
}

func (w *Write) validate() error {
	if err := validateKey(w.Space, w.Key); err != nil {
		return err
	}
	// These are sent back as header values.
	for _, field := range [...]struct{ name, text string }{{"content type", w.ContentType}, {"etag", w.ETag}, {"blob id", w.Blob}} {
		if len(field.text) > maxLabel || !isOneLine(field.text) {
			return tidemark.ErrInvalidRequest.Errorf("the %s of %q must be at most %d bytes of UTF-8 without control characters",
				field.name, w.Key, maxLabel)
		}
	}
	return w.validateLease()
}

func validateKey(space tidemark.Space, key tidemark.Key) error {
	switch {
	case spaceNumber(space) < 0:
		return tidemark.ErrInvalidRequest.Errorf("there is no space %q", space)
	case space == Fences:
		return ValidatePrefix(string(key))
	}
	return key.Validate()
}

// ValidatePrefix refuses a prefix that no key could begin with.
func ValidatePrefix(prefix string) error {
	if len(prefix) > maxLabel || !isOneLine(prefix) {
		return tidemark.ErrInvalidKey.Errorf("prefix %.40q must be at most %d bytes of UTF-8 without control characters", prefix, maxLabel)
	}
	return nil
}

func isStorable(text string) bool { return utf8.ValidString(text) && !strings.ContainsRune(text, 0) }

func isOneLine(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, unicode.IsControl)
}

// digestRequest covers all of a request but its values. Fingerprints are stored,
// so what goes into one must stay the same from release to release.
func (sub *submission) digestRequest() *digest {
	d := newDigest()
	var votes int64
	if sub.kind == kindVote {
		votes = 1
	}
	d.numbers(votes, int64(len(sub.Writes)), int64(len(sub.Checks)))
	d.texts(sub.User, sub.Description, string(sub.Meta), encodeChanges(sub.Writes))
	for i := range sub.Writes {
		d.texts(sub.Writes[i].ContentType, sub.Writes[i].ETag, sub.Writes[i].Blob)
		// No other text here has a line break.
		if name := sub.Writes[i].leaseName(); name != "" {
			d.texts("\n" + name)
		}
	}
	for _, check := range sub.Checks {
		d.texts(string(check.Space), string(check.Key))
		d.numbers(int64(check.Test), int64(check.TID))
	}
	if spans := sub.spans(); len(spans) > 0 || sub.intent != "" {
		d.numbers(int64(len(sub.Clear)), int64(len(sub.Ranges)))
		d.texts(sub.intent)
		for _, span := range spans {
			d.texts(span.Prefix, span.Start, span.End)
		}
		for _, r := range sub.Ranges {
			d.numbers(int64(r.AsOf))
		}
	}
	return d
}

// digest hashes a sequence of fields unambiguously.
type digest struct {
	hash.Hash
	scratch []byte
}

func newDigest() *digest { return &digest{Hash: sha256.New(), scratch: make([]byte, 0, 128)} }

func (d *digest) numbers(values ...int64) {
	d.scratch = d.scratch[:0]
	for _, v := range values {
		d.scratch = binary.AppendVarint(d.scratch, v)
	}
	_, _ = d.Write(d.scratch)
}

func (d *digest) texts(values ...string) {
	d.scratch = d.scratch[:0]
	for _, v := range values {
		d.scratch = append(binary.AppendUvarint(d.scratch, uint64(len(v))), v...)
	}
	_, _ = d.Write(d.scratch)
}

func (d *digest) sum() []byte { return d.Sum(nil)[:16] }
