package httpapi

import (
	"net/http"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/replica"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// allowClearing does not narrow a prefix as a listing does: the caller would take a part for the whole.
func (x *exchange) allowClearing(prefix string) error {
	switch {
	case prefix == "":
		return tidemark.ErrInvalidRequest.Errorf("the prefix is empty or missing, which would delete every key, so nothing was deleted")
	case !x.grant.Covers(tidemark.Key(prefix)):
		return x.grant.Outside()
	}
	return nil
}

func (a *API) deletePrefix(x *exchange) error {
	if x.request.ContentLength > 0 {
		return tidemark.ErrInvalidRequest.Errorf("this route takes no body, so nothing was deleted: give prefix, start and end in the query")
	}
	if err := x.allowClearing(x.query.Get("prefix")); err != nil {
		return err
	}
	c := x.newCommit(tidemark.Annotation{User: x.query.Get("user"), Description: x.query.Get("description")})
	if c.Clear, c.MaxKeys = []pg.Span{x.span()}, a.limits.MaxKeys; x.invalid != nil {
		return x.invalid
	}
	result, err := a.config.Store.Commit(x.context(), c)
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, wire.Deleted{TID: result.TID, Deleted: result.Planned})
}

func (a *API) revert(x *exchange) error {
	var request wire.RevertRequest
	if err := decode(x, &request, 0); err != nil {
		return err
	}
	switch {
	case request.Prefix == nil:
		return tidemark.ErrInvalidRequest.Errorf(`"prefix" is missing: give "" to revert every key`)
	case request.Before == 0:
		return tidemark.ErrInvalidRequest.Errorf(`"before" is missing: give the tid, time or date of the first change to take back`)
	case !x.grant.Covers(tidemark.Key(*request.Prefix)):
		return x.grant.Outside()
	}
	c, err := x.annotatedCommit(request.Annotation)
	if err != nil {
		return err
	}
	if c.MaxKeys = a.limits.MaxKeys; request.DryRun {
		return a.previewRevert(x, request)
	}
	result, err := a.config.Store.Revert(x.context(), *request.Prefix, tidemark.TID(request.Before), c)
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, wire.Reverted{TID: result.TID, Changed: result.Planned})
}

func (a *API) previewRevert(x *exchange, request wire.RevertRequest) error {
	var preview wire.Reverted
	err := a.config.Follower.Read(x.context(), invalidations.Freshness{}, func(view *invalidations.View) error {
		writes, err := a.config.Store.PlanRevert(x.context(), view.Cursor, *request.Prefix, tidemark.TID(request.Before), a.limits.MaxKeys)
		preview = wire.Reverted{TID: view.TID, Changed: len(writes), Changes: make([]tidemark.Change, len(writes))}
		for i, w := range writes {
			preview.Changes[i] = tidemark.Change{Space: w.Space, Key: w.Key, Deleted: w.Deleted}
		}
		return err
	})
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, preview)
}

func (a *API) erase(x *exchange) error {
	var request wire.EraseRequest
	if err := decode(x, &request, 0); err != nil {
		return err
	}
	if err := x.grant.Allow(request.Key); err != nil {
		return locate("key", err)
	}
	erased, err := a.config.Store.Erase(x.context(), request.Key, x.newCommit(tidemark.Annotation{}))
	if err != nil {
		return err
	}
	// It leaves no entry in the store's log.
	a.config.Logger.Info("erased", "key", request.Key, "revisions", erased, "identity", x.grant.Identity)
	// This node may hold a revision that it has yet to hear has ended.
	_, _ = a.config.Follower.Sync()
	if erased > 0 {
		time.Sleep(replica.PastTerm)
	}
	return reply(x, http.StatusOK, wire.Erased{Erased: erased})
}
