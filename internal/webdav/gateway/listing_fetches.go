package gateway

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

const (
	maxMultistatus = 128 << 20
	// maxAsked bounds the names of properties that are fetched for the sake of other callers.
	maxAsked = 4 << 10
)

// XMLType is the type of the XML that the node writes.
var XMLType = []string{"application/xml; charset=utf-8"}

func readMultistatus(body io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(body, maxMultistatus+1))
	if len(data) > maxMultistatus {
		return data, dav.ErrUnusual
	}
	return data, err
}

// fetchProperties asks for all properties, and then for the named ones that those leave out.
func (g *Gateway) fetchProperties(f *flight, p *propfind) {
	response, data, all := g.list(f, dav.Query{})
	if p.query.Only && mayBeOfAllprop(f.status) {
		if _ = cmp.Or(response, f.response).Body.Close(); !isFailure(f.status) {
			g.drop(f, false, nil)
		}
		f.response, f.err = nil, errBypass
		return
	}
	switch {
	case response == nil:
		return
	case response.StatusCode != http.StatusMultiStatus:
		g.refused(f, response)
		return
	case all == nil || all.Self == nil || !all.Self.HasProperties() || all.Extended:
		f.answered.Store(true)
		g.drop(f, all != nil && all.Self != nil && isMissing(all.Self.Status()), nil)
		if response.Body = withStart(data, response.Body); p.query.Names == nil {
			f.response = response
		} else {
			f.err, _ = errBypass, response.Body.Close()
		}
		return
	}
	_ = response.Body.Close()
	storable := dav.TermsOf(response.Header).Storable
	if names := all.Lacking(g.wanted(p)); len(names) > 0 {
		second, _, named := g.list(f, dav.Query{Only: true, Names: names})
		if second != nil {
			storable = storable && dav.TermsOf(second.Header).Storable
			_ = second.Body.Close()
		}
		if named == nil || all.Add(named, names) != nil {
			// The fault may lie in a name that another caller asked for.
			g.notes.change(f.key, func(n *note) { n.asked = nil })
			if second != nil {
				f.err = errBypass
				g.drop(f, false, nil)
			}
			return
		}
	}
	a := f.newAnswer(response)
	a.listing, a.Odd = newListing(all, p.query, f.Kind == ledger.Listing, a.Checked)
	if a.Terms.Storable = storable; !storable {
		g.notes.change(f.key, func(n *note) { n.passUntil = time.Now().Add(g.Settings.OriginTTL) })
		g.drop(f, false, nil)
	} else if g.mayStore(f) {
		f.chores = append(f.chores, func() {
			g.accept(f.Realm, f.began, f.base)
			g.report(g.storeListing(f, p.query))
		})
	}
}

// mayBeOfAllprop reports whether a refusal may be of the request for all properties, and not of the resource.
func mayBeOfAllprop(status int) bool {
	return slices.Contains([]int{
		http.StatusBadRequest, http.StatusForbidden, http.StatusUnprocessableEntity,
		http.StatusInternalServerError, http.StatusNotImplemented, http.StatusInsufficientStorage,
	}, status)
}

// list sends the leader's PROPFIND with another body. The response is nil if the
// flight has failed, and else open. The multistatus is nil if there is none to be read.
func (g *Gateway) list(f *flight, q dav.Query) (*dav.Response, []byte, *dav.Multistatus) {
	r := without(f.Request, dav.BodyFields...)
	r.Header["Content-Type"], r.Data = XMLType, q.Body()
	response := g.send(f, r)
	if response == nil || response.StatusCode != http.StatusMultiStatus || response.Header["Content-Encoding"] != nil {
		return response, nil, nil
	}
	data, err := readMultistatus(response.Body)
	var m *dav.Multistatus
	if err == nil {
		m, err = g.Origin.ReadMultistatus(data, response.Header.Get("Content-Type"), f.Target)
	}
	if err != nil && !errors.Is(err, dav.ErrUnusual) {
		_ = response.Body.Close()
		g.fail(f, err)
		return nil, nil, nil
	}
	return response, data, m
}

// wanted returns the names that a request asks for, and those that others have.
func (g *Gateway) wanted(p *propfind) []string {
	names := map[string]bool{}
	known := p.known
	if p.held != nil && p.held.listing != nil {
		for _, m := range p.held.listing.Members {
			known = append(known, m.Properties)
		}
	}
	for _, properties := range known {
		for _, name := range dav.Asked(properties) {
			names[name] = true
		}
	}
	all := slices.Concat(p.query.Names, g.notes.get(p.key).asked)
	for name := range names {
		all = append(all, name)
	}
	slices.Sort(all)
	if all = slices.Compact(all); len(strings.Join(all, "")) > maxAsked {
		return p.query.Names
	}
	if len(all) > 0 && p.Kind == ledger.Listing {
		g.notes.change(p.key, func(n *note) { n.asked = all })
	}
	return all
}

var (
	errInvalidated = errors.New("it was invalidated while it was being fetched")
	errTooLarge    = errors.New("an entry would be larger than --cache-max-entry-size")
)

// storeListing writes the entries that have changed, a step at a time, and last the record that vouches for all.
func (g *Gateway) storeListing(f *flight, q dav.Query) error {
	members := slices.DeleteFunc(slices.Clone(f.answer.listing.Members), func(m Member) bool { return m.ID == "" })
	record := *f.answer.Record
	for _, m := range members[1:] {
		if dav.IsCollection(m.Properties) {
			record.Folders++
		}
	}
	last := pg.Commit{Writes: []pg.Write{record.Write()}}
	last.Checks = []pg.Check{unchanged(last.Writes[0], f.base)}
	if f.Kind == ledger.Listing && dav.IsCollection(members[0].Properties) {
		vanished, err := g.compareNames(f, members[1:], &last)
		if err != nil {
			return err
		}
		members = append(members, vanished...)
	}
	for ; len(members) > ledger.Step; members = members[:len(members)-ledger.Step] {
		if err := g.storeMembers(f, q, members[len(members)-ledger.Step:], pg.Commit{}); err != nil {
			return err
		}
	}
	return g.storeMembers(f, q, members, last)
}

// compareNames adds a collection's names to a commit if they have changed. It returns the members that are gone, with no properties.
func (g *Gateway) compareNames(f *flight, children []Member, c *pg.Commit) (vanished []Member, err error) {
	names := make([]string, len(children))
	for i, child := range children {
		names[i] = child.Name()
	}
	w := pg.Write{Space: tidemark.Children, Key: f.Realm.Entry(f.ID)}
	c.Checks = append(c.Checks, unchanged(w, f.base))
	old, err := g.Cache.Children(g.life, w.Key, invalidations.Freshness{Relaxed: true})
	if ignoreMiss(err) != nil || err == nil && slices.Equal(old.Decoded.Names, names) {
		return nil, err
	}
	w.Value = resource.FetchedChildren(names, f.answer.Checked).Encode()
	if c.Writes = append(c.Writes, w); err != nil {
		return nil, nil
	}
	for _, name := range old.Decoded.Names {
		if _, stays := slices.BinarySearch(names, name); !stays && dav.IsCacheable(dav.Child(f.ID, name)) {
			vanished = append(vanished, Member{ID: dav.Child(f.ID, name)})
		}
	}
	return vanished, nil
}

// storeMembers commits those of some members that differ from their entries, and more.
// Another fill of one of them only makes it compare again.
func (g *Gateway) storeMembers(f *flight, q dav.Query, members []Member, more pg.Commit) (err error) {
	keys := make([]tidemark.Key, len(members))
	for i, m := range members {
		keys[i] = f.Realm.Entry(m.ID)
	}
	// A collection among the children has a second entry. Its first is left to its own requests while the second stays the same.
	seconds := map[int]int{}
	members = slices.Clone(members)
	for i, m := range members {
		if m.Properties != nil && m.ID != f.ID && dav.IsCollection(m.Properties) {
			seconds[i], keys, members = len(keys), append(keys, f.Realm.Member(m.ID)), append(members, m)
		}
	}
	// If the resource's own entry has been removed, its parent must not go back to listing what it knew before.
	own := -1
	if members[0].ID == f.ID && dav.IsCollection(members[0].Properties) {
		own, keys = len(keys), append(keys, f.Realm.Member(f.ID))
	}
	for range 5 {
		var entries []entry
		err = g.Follower.Read(g.life, invalidations.Freshness{Relaxed: true}, func(view *invalidations.View) (err error) {
			entries, err = g.Cache.PropertiesAt(g.life, view, keys)
			return err
		})
		if err != nil {
			return err
		}
		c := pg.Commit{Writes: slices.Clone(more.Writes), Checks: append(f.unfenced(), more.Checks...)}
		if own >= 0 && entries[0].Deleted && entries[own].Decoded != nil && entries[own].TID < entries[0].TID {
			c.Writes = append(c.Writes, ledger.Erase(tidemark.Properties, keys[own]))
		}
		for i, m := range members {
			if m.Properties != nil && entries[i].Decoded == nil && entries[i].TID > f.base {
				return errInvalidated
			}
			w := ledger.Erase(tidemark.Properties, keys[i])
			second, twice := seconds[i]
			if e := entries[i]; f.keeps(e, m.Properties, q) ||
				twice && e.Decoded != nil && dav.IsCollection(e.Decoded) && (e.TID > f.base || f.keeps(entries[second], m.Properties, q)) {
				continue
			} else if m.Properties != nil {
				w = pg.Write{Space: w.Space, Key: w.Key, Value: m.Encode()}
			}
			c.Writes, c.Checks = append(c.Writes, w), append(c.Checks, unchanged(w, entries[i].TID))
		}
		if slices.ContainsFunc(c.Writes, func(w pg.Write) bool { return int64(len(w.Value)) > int64(g.Settings.CacheMaxEntrySize) }) {
			return errTooLarge
		}
		if c.Writes == nil {
			return nil
		}
		err = g.tryCommit(c)
		refusal, _ := errors.AsType[*tidemark.Error](err)
		if !errors.Is(err, tidemark.ErrConflict) || slices.ContainsFunc(refusal.Conflicts, func(c tidemark.Conflict) bool { return c.Key == f.key }) {
			return err
		}
	}
	return err
}

// keeps reports whether an entry can stay as it is, given the properties that the flight found, which are nil for a member that is gone.
func (f *flight) keeps(e entry, found *resource.Properties, q dav.Query) bool {
	switch {
	case e.Decoded == nil:
		return found == nil
	case e.TID > f.base && found != nil && (f.answer.Terms.Vary != nil || dav.IsCollection(found)):
		// What another request found will do only if it is the same.
	case e.TID > f.base:
		// The later fetch stands, unless that would leave a whole listing unable to answer.
		return dav.Fetched(e.Decoded).After(f.began) && (found == nil || f.Kind != ledger.Listing || q.AnsweredBy(e.Decoded))
	}
	// What changes with time alone counts from the entry's own.
	return found != nil && found.Compare(e.Decoded).Agree && !isPartial(e.Decoded) && !dav.IsLocked(e.Decoded) && !dav.Outdated(e.Decoded, f.began)
}
