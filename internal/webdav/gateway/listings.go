package gateway

import (
	"context"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/invalidations"
)

// shapers are the fields that have an origin shape its multistatus otherwise than cached properties are rendered.
var shapers = []string{"Prefer", "Brief", "Label", "Apply-To-Redirect-Ref", "If-None-Match", "Range"}

// propfind is a read of properties.
type propfind struct {
	*read
	query dav.Query
	// known are the properties that are cached of the resource and its members, whether or not they may be served.
	known []*resource.Properties
}

// Propfind answers a PROPFIND.
func (g *Gateway) Propfind(ctx context.Context, request *dav.Request) (*Reply, error) {
	query, plain := dav.ParseQuery(request.Data)
	kind := map[string]ledger.Kind{"0": ledger.Self, "1": ledger.Listing}[strings.Join(request.Header["Depth"], ",")]
	if !plain || kind == "" || !g.isCacheable(request) || dav.Has(request.Header, shapers...) {
		return g.Pass(ctx, request)
	}
	var p *propfind
	r, err := g.lookUp(ctx, request, kind, func(r *read, view *invalidations.View) error {
		p = &propfind{read: r, query: query}
		return g.findProperties(ctx, p, view)
	})
	if err != nil || query.Names != nil && r.held == nil && time.Now().Before(g.notes.get(r.key).passUntil) {
		return g.Pass(ctx, request)
	}
	r.variant, r.fetch = strconv.FormatBool(r.Slash)+query.Key(), func(f *flight) { g.fetchProperties(f, p) }
	return g.serve(ctx, r)
}

func (g *Gateway) findProperties(ctx context.Context, p *propfind, view *invalidations.View) error {
	id := p.ID
	keys := []tidemark.Key{
		ledger.Subject{Realm: p.Realm, ID: id, Kind: ledger.Self}.Key(), ledger.Subject{Realm: p.Realm, ID: id, Kind: ledger.Listing}.Key(),
		ledger.Subject{Realm: p.Realm, ID: path.Dir(id), Kind: ledger.Listing}.Key(),
	}
	records, err := g.Ledger.Load(ctx, view, keys...)
	if err != nil {
		return err
	}
	own, err := g.Cache.Properties(ctx, p.Realm.Entry(id), invalidations.Freshness{Relaxed: true, MinTID: view.TID})
	if ignoreMiss(err) != nil {
		return err
	}
	asked := records[slices.Index(keys, p.key)]
	if asked != nil && isMissing(asked.Status) && asked.Slash == p.Slash && g.isStillMissing(own, asked) {
		p.held = &answer{Record: asked, checked: asked.Checked}
		return nil
	}
	if own.Decoded == nil || isPartial(own.Decoded) {
		return nil
	}
	collection := dav.IsCollection(own.Decoded)
	if p.known = []*resource.Properties{own.Decoded}; p.Slash && !collection {
		return errBypass
	}
	if p.Kind == ledger.Listing && collection {
		return g.findMembers(ctx, p, view, asked, own)
	}
	// The resource's own listing tells of it too, and a file's parent's does. But an origin may list what it
	// refuses a user, and may describe a collection otherwise when it is asked about that one.
	if collection || p.Realm != "" {
		records = records[:2]
	}
	records = slices.DeleteFunc(records, func(r *ledger.Record) bool { return r == nil || isMissing(r.Status) })
	slices.SortFunc(records, func(a, b *ledger.Record) int { return b.Checked.Compare(a.Checked) })
	for _, record := range records {
		if record.ID != id {
			names, err := g.names(ctx, view, record)
			if _, listed := slices.BinarySearch(names, path.Base(id)); err != nil {
				return err
			} else if !listed {
				continue
			}
		}
		if record.Subject != p.Subject {
			borrowed := *record
			borrowed.Header, record = dav.Without(record.Header, "Content-Location", "Etag", "Last-Modified", "Link"), &borrowed
		}
		p.hold(record, []entry{own}, nil)
		break
	}
	return nil
}

// names returns the children that a listing's record vouches for, or nil.
func (g *Gateway) names(ctx context.Context, view *invalidations.View, record *ledger.Record) ([]string, error) {
	found, err := g.Cache.Children(ctx, record.Realm.Entry(record.ID), invalidations.Freshness{Relaxed: true, MinTID: view.TID})
	if err != nil || found.TID > record.TID {
		return nil, ignoreMiss(err)
	}
	if found.Decoded.Names == nil {
		return []string{}, nil
	}
	return found.Decoded.Names, nil
}

func (g *Gateway) findMembers(ctx context.Context, p *propfind, view *invalidations.View, record *ledger.Record, own entry) error {
	if record == nil || isMissing(record.Status) {
		return nil
	}
	if p.held = g.assembled.get(p, record.TID, view); p.held != nil {
		return nil
	}
	names, err := g.names(ctx, view, record)
	if names == nil {
		return err
	}
	keys, folder := make([]tidemark.Key, len(names)), p.Realm.Entry(dav.Child(p.ID, ""))
	for i, name := range names {
		keys[i] = folder + tidemark.Key(name)
	}
	entries, err := g.Cache.PropertiesAt(ctx, view, keys)
	if err != nil {
		return err
	}
	if whole, err := g.asMembers(ctx, view, record, entries); !whole {
		return err
	}
	if p.hold(record, append([]entry{own}, entries...), record.Odd); p.held == nil {
		for _, e := range entries {
			if e.Decoded != nil {
				p.known = append(p.known, e.Decoded)
			}
		}
		return nil
	}
	size, ever := own.Size, time.Now().AddDate(100, 0, 0)
	for _, e := range entries {
		size += e.Size
	}
	// What time alone changes is looked at on every hit.
	if !p.outdated && !slices.ContainsFunc(p.held.listing.Members, func(m Member) bool { return dav.Outdated(m.Properties, ever) }) {
		g.assembled.keep(p, view, size)
	}
	return nil
}

// asMembers gives the entries of collections the properties that their parent lists them with.
func (g *Gateway) asMembers(ctx context.Context, view *invalidations.View, record *ledger.Record, entries []entry) (whole bool, _ error) {
	var folders []*entry
	var keys []tidemark.Key
	for i, e := range entries {
		if e.Decoded != nil && dav.IsCollection(e.Decoded) {
			folders, keys = append(folders, &entries[i]), append(keys, record.Realm.Member(string(e.Key[len(record.Realm):])))
		}
	}
	listed, err := g.Cache.PropertiesAt(ctx, view, keys)
	for i, member := range listed {
		revision := *member.Revision
		revision.Key = folders[i].Key
		folders[i].Revision, folders[i].Decoded = &revision, member.Decoded
	}
	return err == nil && len(keys) == record.Folders, err
}

// hold makes a record and its entries what is held for a request, if they can answer it.
func (p *propfind) hold(record *ledger.Record, entries []entry, odd []*dav.Described) {
	a, now := &answer{Record: record, checked: record.Checked, listing: &Listing{query: p.query, Members: make([]Member, 0, len(entries)+len(odd))}}, time.Now()
	stamp, outdated := record.Checked.Format(time.RFC3339Nano), false
	for _, e := range entries {
		if e.Decoded == nil || !p.query.AnsweredBy(e.Decoded) {
			return
		}
		// What another request found may not be what this one would.
		if e.TID > record.TID && record.Terms.Vary != nil {
			return
		}
		outdated = outdated || e.TID > record.TID && dav.IsCollection(e.Decoded)
		// An older entry was compared with the origin's reply. A later one, unless it came with the record, speaks for itself.
		if fetched, _ := e.Decoded.Get(resource.CachedTime); e.TID > record.Base && fetched != stamp {
			if isPartial(e.Decoded) {
				return
			}
			if at := dav.Fetched(e.Decoded); at.Before(a.checked) {
				a.checked = at
			}
		}
		outdated = outdated || dav.Outdated(e.Decoded, now)
		a.listing.add(string(e.Key[len(p.Realm):]), "", e.Decoded)
	}
	for _, d := range odd {
		properties := resource.Trusted(d.Properties)
		if !p.query.AnsweredBy(properties) {
			return
		}
		a.listing.add("", d.Name, properties)
	}
	p.held, p.outdated = a, outdated
}

// Resource is a Propfind of all properties and children, for a caller who is not to be given the origin's own reply.
// That comes with no listing, and with a status that tells why.
func (g *Gateway) Resource(ctx context.Context, target dav.Target, header http.Header, deep bool) (*Reply, error) {
	header = dav.Without(header, slices.Concat(shapers, selectors, []string{"If", "If-Match", "If-Unmodified-Since", "Accept", "Accept-Encoding"})...)
	header["Depth"], header["Content-Type"] = []string{map[bool]string{false: "0", true: "1"}[deep]}, XMLType
	reply, err := g.Propfind(ctx, &dav.Request{Method: "PROPFIND", Target: target, Header: header, Data: dav.Query{}.Body()})
	if err != nil || reply.Listing != nil || reply.Status != http.StatusMultiStatus {
		reply.Close()
		return reply, err
	}
	defer reply.Close()
	data, err := readMultistatus(reply.Stream)
	if err != nil {
		return reply, err
	}
	m, err := g.Origin.ReadMultistatus(data, reply.Header.Get("Content-Type"), target)
	switch {
	case err != nil:
	case m.Self != nil && m.Self.HasProperties():
		reply.Listing, _ = newListing(m, dav.Query{}, deep, time.Now())
	case m.Self != nil && m.Self.Status() >= http.StatusBadRequest:
		reply.Status = m.Self.Status()
	default:
		err = dav.ErrUnusual
	}
	return reply, err
}
