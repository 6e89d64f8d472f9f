package httpapi

import (
	"net/http"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/objects"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/invalidations"
)

func (a *API) load(x *exchange) error {
	key, bound, want, load := x.key(), x.before(), x.freshness(), a.config.Objects.Load
	if x.query.Has("tid") {
		bound, load = x.tid("tid"), a.config.Objects.LoadExact
		if x.query.Has("before") {
			return tidemark.ErrInvalidRequest.Errorf("give either before or tid, not both")
		}
	}
	if x.invalid != nil {
		return x.invalid
	}
	revision, asOf, err := load(x.context(), key, bound, want)
	if err != nil {
		if asOf != 0 {
			x.describe(tidemark.Revision{}, asOf)
		}
		return err
	}
	x.describe(revision.Revision, asOf)
	if !revision.Exists() {
		return miss(revision.Revision)
	}
	return x.serveValue(&revision, etag(revision.TID))
}

func etag(tid tidemark.TID) string { return `"` + tid.String() + `"` }

func miss(r tidemark.Revision) *tidemark.Error {
	switch {
	case r.Deleted:
		return tidemark.ErrDeleted.Errorf("key %q was deleted by transaction %d: read before=%[2]d for its last value", r.Key, r.TID)
	case r.NextTID != 0:
		return tidemark.ErrNotFound.Errorf("key %q did not exist yet: transaction %d wrote it", r.Key, r.NextTID)
	}
	return tidemark.ErrNotFound.Errorf("key %q does not exist", r.Key)
}

func (a *API) history(x *exchange) error {
	key, before, page, want := x.key(), x.before(), x.paging(100), x.freshness()
	if x.invalid != nil {
		return x.invalid
	}
	history, err := a.config.Objects.History(x.context(), key, before, page, want)
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, history)
}

func (a *API) log(x *exchange) error {
	query := objects.LogQuery{Since: x.logSince(), Before: x.before(), Descending: !x.choice("order", "desc", "asc"), Filter: x.filter()}
	page, want, values := x.paging(100), x.freshness(), x.changes(x.valuesUpTo(query.Filter))
	if x.invalid != nil {
		return x.invalid
	}
	log, err := a.config.Objects.Log(x.context(), query, page, want)
	if err != nil {
		return err
	}
	if values != nil {
		return x.sendLog(log, values)
	}
	return reply(x, http.StatusOK, log)
}

func (a *API) transaction(x *exchange) error {
	t, _, err := a.pathTransaction(x)
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, wire.LogEntry{Transaction: t, Time: t.TID.Time()})
}

// pathTransaction returns what the caller may see of the transaction in the path,
// and whether that is all of it.
func (a *API) pathTransaction(x *exchange) (t tidemark.Transaction, whole bool, err error) {
	tid, want := x.parseTID("the path", x.request.PathValue("tid")), x.freshness()
	if x.invalid != nil {
		return t, false, x.invalid
	}
	if t, err = a.config.Objects.Transaction(x.context(), tid, want); err != nil {
		return t, false, err
	}
	all := invalidations.Filter{Spaces: publicSpaces, Prefixes: []string{""}, Reserved: x.seesReserved()}.Select(t.Changes)
	t.Changes = invalidations.Filter{Spaces: publicSpaces, Prefixes: []string{x.grant.Prefix}, Reserved: true}.Select(all)
	if len(t.Changes) == 0 && x.grant.Prefix != "" {
		return t, false, x.grant.Outside()
	}
	return t, len(t.Changes) == len(all), nil
}

func (a *API) status(x *exchange) error {
	want := x.freshness()
	if x.invalid != nil {
		return x.invalid
	}
	view, err := a.config.Follower.Reach(x.context(), want)
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, tidemark.Status{
		StoreID: view.StoreID, Name: a.config.Settings.Name, LastTID: view.TID, PackTID: view.PackTID,
		ReadOnly: a.config.Store.ReadOnly(), Version: a.config.Version,
	})
}

func (a *API) health(x *exchange) error {
	return reply(x, http.StatusOK, map[string]string{"status": "ok"})
}

func (a *API) ready(x *exchange) error {
	if err := a.drainErr(); err != nil {
		return err
	}
	if _, err := a.config.Follower.Sync(); err != nil {
		return err
	}
	return a.health(x)
}
