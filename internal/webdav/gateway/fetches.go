package gateway

import (
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
	"github.com/tidemark-db/tidemark/resourcecache"
)

// maxPage is the longest body of a 404 that is cached.
const maxPage = 8 << 10

// entry is a resource's properties in the cache, or what stands in their place.
type entry = resourcecache.Found[*resource.Properties]

// send makes one of a flight's requests. It returns nil if the flight has ended in failure.
func (g *Gateway) send(f *flight, r *dav.Request) *dav.Response {
	response, err := g.ask(f.ctx, r)
	if err != nil {
		g.fail(f, err)
		return nil
	}
	if f.status = response.StatusCode; isFailure(f.status) {
		f.response = response
		g.rest(f, nil, dav.RetryAfter(response.Header))
		return nil
	}
	return response
}

func (g *Gateway) fail(f *flight, err error) {
	if f.err = err; dav.IsOutage(err) {
		g.rest(f, err, 0)
	} else if errors.Is(err, dav.ErrNodeRefused) {
		g.drop(f, false, nil)
	}
}

// newAnswer makes a response the flight's answer, whose body is still to be added.
func (f *flight) newAnswer(response *dav.Response) *answer {
	record := &ledger.Record{Subject: f.Subject, Checked: f.began.UTC(), Took: time.Since(f.began), Base: f.base, Status: response.StatusCode}
	record.SetHeader(response.Header, f.Header)
	f.answer, f.header = &answer{Record: record, checked: f.began}, dav.Without(response.Header, "Content-Length")
	f.answered.Store(true)
	return f.answer
}

// refused deals with a response that is not the resource. What was cached goes, and a 404 takes its place.
func (g *Gateway) refused(f *flight, response *dav.Response) {
	f.answered.Store(true)
	missing := isMissing(response.StatusCode)
	if missing && f.Method != http.MethodHead && dav.TermsOf(response.Header).Storable && response.Header["Content-Encoding"] == nil {
		page, err := io.ReadAll(io.LimitReader(response.Body, maxPage+1))
		if err == nil && len(page) <= maxPage {
			_ = response.Body.Close()
			a := f.newAnswer(response)
			a.Page, a.Slash = page, f.Slash
			g.drop(f, true, a.Record)
			return
		}
		response.Body = withStart(page, response.Body)
	}
	f.response = response
	g.drop(f, missing, nil)
}

// drop has what is cached for a flight's request removed, and may put a record in its place.
// With missing, all else that is cached of the resource goes too.
func (g *Gateway) drop(f *flight, missing bool, instead *ledger.Record) {
	if f.held != nil && !isMissing(f.held.Status) {
		g.void(f.key, f.began)
	}
	f.chores = append(f.chores, func() { g.erase(f, missing, instead) })
}

func (g *Gateway) erase(f *flight, missing bool, instead *ledger.Record) {
	// The parent's listing would go on answering for the resource.
	borrowed := f.held != nil && f.held.ID != f.ID
	hadBody := f.Kind == ledger.Body && f.held != nil && f.held.body != nil
	// Many origins have no GET for a collection that is there.
	missing = missing && (f.Kind != ledger.Body || hadBody)
	kinds := []ledger.Kind{ledger.Self, ledger.Listing, ledger.Body}
	if !missing && f.Kind == ledger.Body {
		kinds = kinds[2:]
	} else if !missing {
		kinds = kinds[:2]
	}
	keys := make([]tidemark.Key, len(kinds))
	for i, kind := range kinds {
		keys[i] = ledger.Subject{Realm: f.Realm, ID: f.ID, Kind: kind}.Key()
	}
	var c pg.Commit
	var hadMembers bool
	err := g.Follower.Read(g.life, invalidations.Freshness{}, func(view *invalidations.View) error {
		id := f.Realm.Entry(f.ID)
		records, err := g.Ledger.Load(g.life, view, keys...)
		if err != nil {
			return err
		}
		c.Writes = nil
		for i, record := range records {
			if record == nil || isMissing(record.Status) && missing {
				continue
			}
			g.void(keys[i], f.began)
			if instead == nil || keys[i] != f.key {
				c.Writes = append(c.Writes, ledger.Erase(tidemark.Properties, keys[i]))
			}
			if space, has := contents[kinds[i]]; has && !isMissing(record.Status) {
				c.Writes = append(c.Writes, ledger.Erase(space, id))
			}
		}
		own, err := g.Cache.PropertiesAt(g.life, view, []tidemark.Key{id})
		if err == nil && own[0].Decoded != nil && (missing || borrowed || hadBody && isPartial(own[0].Decoded)) {
			hadMembers = missing && dav.IsCollection(own[0].Decoded)
			c.Writes = append(c.Writes, ledger.Erase(tidemark.Properties, id))
		}
		return err
	})
	if instead != nil && g.mayStore(f) && !hadMembers {
		c.Writes, c.Checks = append(c.Writes, instead.Write()), f.unfenced()
	}
	if err == nil && c.Writes != nil {
		g.commit(c)
	}
	if hadMembers {
		g.report(g.Ledger.Forget(g.life, ledger.Forgetting{Scopes: []ledger.Scope{{ID: f.ID, Deep: true}}}))
	}
}

// contents are the spaces that hold what only one kind of record vouches for.
var contents = map[ledger.Kind]tidemark.Space{ledger.Body: tidemark.Bodies, ledger.Listing: tidemark.Children}

func (g *Gateway) void(record tidemark.Key, before time.Time) {
	g.notes.change(record, func(n *note) { n.voidBefore = before })
}
