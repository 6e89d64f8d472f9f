package ledger

import (
	"bufio"
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/textproto"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/pg"
)

// Realm is what the ids of one caller's entries begin with. It is empty if all callers share the node's identity.
type Realm string

const users = resource.Reserved + "user/"

// RealmOf returns the realm of a request's credentials. Without the secret it tells nothing of them.
func RealmOf(secret []byte, header http.Header) Realm {
	mac := hmac.New(sha256.New, secret)
	for _, name := range dav.Credentials {
		_, _ = fmt.Fprintf(mac, "%q\n", header[name])
	}
	return Realm(users + tag(mac.Sum(nil)))
}

func tag(digest []byte) string { return base64.RawURLEncoding.EncodeToString(digest[:18]) }

// Entry returns the key of a resource's entries.
func (r Realm) Entry(id string) tidemark.Key { return tidemark.Key(string(r) + id) }

// Member returns the key of what a collection's parent says of it, which may not be what it says of itself.
func (r Realm) Member(id string) tidemark.Key { return resource.Reserved + "member" + r.Entry(id) }

// Accept is the write that records that the origin has taken the realm's credentials.
// Its tid tells since when it has not refused them.
func (r Realm) Accept() pg.Write { return (&Record{}).write(tidemark.Key(r)) }

// Kind is the request that a record is about.
type Kind string

// The kinds.
const (
	Body    Kind = "body"
	Self    Kind = "self"
	Listing Kind = "listing"
)

// Subject names a record.
type Subject struct {
	Realm Realm  `json:"realm,omitempty"`
	ID    string `json:"id,omitempty"`
	Kind  Kind   `json:"kind,omitempty"`
}

// Key returns where the record is filed.
func (s Subject) Key() tidemark.Key {
	digest := sha256.Sum256([]byte(string(s.Kind) + " " + string(s.Realm) + s.ID))
	return tidemark.Key(own(s.ID) + tag(digest[:]))
}

// below is the prefix of the records of a resource and of all under it, and own that of its own.
func below(id string) string { return resource.Reserved + strings.TrimSuffix(dav.Fold(id), "/") + "/" }
func own(id string) string   { return below(id) + "/" }

// Record is an answer of the origin, but for what the entries hold. One that has been stored is never modified.
type Record struct {
	Subject
	// Checked is when the origin was asked, Took how long it needed, and Base the node's as_of before that.
	Checked time.Time     `json:"checked,omitzero"`
	Took    time.Duration `json:"took,omitzero"`
	Base    tidemark.TID  `json:"base,omitzero"`
	Status  int           `json:"status,omitzero"`
	// Variant is what [dav.Terms.Variant] made of the request.
	Variant string `json:"variant,omitempty"`
	// Page is the body of a 404, and Slash tells that its path had a final slash.
	Page  []byte `json:"page,omitempty"`
	Slash bool   `json:"slash,omitzero"`
	// Digest is a body's SHA-256, and BodyTID its revision, unless that came with the record.
	Digest  []byte       `json:"digest,omitempty"`
	BodyTID tidemark.TID `json:"body_tid,omitzero"`
	// Unsettled marks a body whose validators prove nothing: see [dav.Unsettled].
	Unsettled bool `json:"unsettled,omitzero"`
	// Folders counts the members of a listing that are collections.
	Folders int `json:"folders,omitzero"`
	// Odd are the members of a listing that can have no entry.
	Odd []*dav.Described `json:"odd,omitempty"`

	Header http.Header `json:"-"`
	Terms  dav.Terms   `json:"-"`
	// TID is zero until the record is stored.
	TID tidemark.TID `json:"-"`
}

// SetHeader keeps the part of a reply's header that others may be given.
func (r *Record) SetHeader(reply, request http.Header) {
	if r.Header = dav.Shareable(reply); r.Header["Date"] == nil {
		r.Header.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	}
	r.Terms = dav.TermsOf(r.Header)
	r.Variant = r.Terms.Variant(request)
}

// stored is a record in the form of any other entry of properties.
type stored struct {
	Properties struct{} `json:"properties"`
	Attributes struct {
		*Record
		// Fields is the header as it is sent, since its values need not be UTF-8.
		Fields []byte `json:"fields,omitempty"`
	} `json:"attributes"`
}

// Write returns the write that stores the record.
func (r *Record) Write() pg.Write { return r.write(r.Key()) }

func (r *Record) write(key tidemark.Key) pg.Write {
	var s stored
	var fields bytes.Buffer
	_ = r.Header.Write(&fields)
	s.Attributes.Record, s.Attributes.Fields = r, fields.Bytes()
	value, _ := json.Marshal(s)
	return pg.Write{Space: tidemark.Properties, Key: key, Value: value}
}

// decode returns nil for what is not a record.
func decode(data []byte, tid tidemark.TID) *Record {
	var s stored
	r := &Record{TID: tid}
	s.Attributes.Record = r
	if json.Unmarshal(data, &s) != nil {
		return nil
	}
	fields, err := textproto.NewReader(bufio.NewReader(bytes.NewReader(append(s.Attributes.Fields, "\r\n"...)))).ReadMIMEHeader()
	if err != nil {
		return nil
	}
	r.Header = http.Header(fields)
	r.Terms = dav.TermsOf(r.Header)
	return r
}

// Erase returns the write that removes a record, or an entry that nobody may hear of.
func Erase(space tidemark.Space, key tidemark.Key) pg.Write {
	return pg.Write{Space: space, Key: key, Deleted: true, Purged: resource.IsReserved(key)}
}
