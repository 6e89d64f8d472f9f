package httpapi

import (
	"errors"
	"net/http"
	"strings"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

func (a *API) put(x *exchange) error {
	c := x.objectCommit()
	x.endFromQuery(&c.Writes[0])
	if err := x.setValue(&c.Writes[0]); err != nil {
		return err
	}
	c.ReportExisted, c.MaxKeys = true, a.limits.MaxKeys
	result, err := a.config.Store.Commit(x.context(), c)
	if err != nil {
		return asPreconditionFailed(err)
	}
	x.Header()["Etag"], x.Header()[wire.HeaderTID] = []string{etag(result.TID)}, []string{result.TID.String()}
	status := http.StatusCreated
	if result.Existed {
		status = http.StatusOK
	}
	return reply(x, status, wire.Written{Key: c.Writes[0].Key, TID: result.TID, Lease: c.Writes[0].LeaseAt(result.TID)})
}

func (a *API) delete(x *exchange) error {
	c := x.objectCommit()
	if x.invalid != nil {
		return x.invalid
	}
	key, conditional := c.Writes[0].Key, len(c.Checks) > 0
	c.Writes[0].Deleted = true
	c.Checks = append(c.Checks, pg.Check{Space: tidemark.Objects, Key: key, Test: pg.Exists})
	result, err := a.config.Store.Commit(x.context(), c)
	if errors.Is(err, tidemark.ErrConflict) && !conditional {
		if gone, asOf, err := a.config.Objects.Load(x.context(), key, pg.Latest, invalidations.Freshness{}); err == nil && !gone.Exists() {
			x.describe(gone.Revision, asOf)
			return miss(gone.Revision)
		}
		return miss(tidemark.Revision{Key: key})
	}
	if err != nil {
		return asPreconditionFailed(err)
	}
	x.Header()[wire.HeaderTID] = []string{result.TID.String()}
	return reply(x, http.StatusOK, wire.Written{Key: key, TID: result.TID})
}

// objectCommit reads what PUT and DELETE of an object have in common.
func (x *exchange) objectCommit() pg.Commit {
	key := x.key()
	c := x.newCommit(tidemark.Annotation{User: x.query.Get("user"), Description: x.query.Get("description")})
	c.Writes = []pg.Write{{Space: tidemark.Objects, Key: key}}
	check := func(test pg.Test, tid tidemark.TID) {
		c.Checks = append(c.Checks, pg.Check{Space: tidemark.Objects, Key: key, Test: test, TID: tid})
	}
	header := x.request.Header
	if values := header["If-Match"]; values != nil {
		tags := strings.Split(strings.Join(values, ","), ",")
		x.note("If-Match", x.allowKeys(len(tags)))
		for _, tag := range tags {
			// A proxy that compresses a reply weakens its ETag; the tid in it is no less exact.
			if tag = strings.TrimPrefix(strings.TrimSpace(tag), "W/"); tag == "*" {
				check(pg.Exists, 0)
			} else if tid := x.parseTID("If-Match", tag); tid == 0 && len(tags) == 1 {
				check(pg.IsCurrent, 0)
			} else {
				check(pg.MatchesOneOf, tid)
			}
		}
	}
	if values := header["If-None-Match"]; values != nil {
		if len(values) > 1 || strings.Trim(values[0], `" `) != "*" {
			x.note("If-None-Match", errors.New("a write takes only *, meaning that the key must not exist"))
		}
		check(pg.IsCurrent, 0)
	}
	return c
}

// newCommit begins a transaction in the caller's name.
func (x *exchange) newCommit(annotation tidemark.Annotation) pg.Commit {
	return pg.Commit{Annotation: annotation, Identity: x.grant.Identity, Scope: x.grant.Prefix, IdempotencyKey: x.idempotencyKey()}
}

func (x *exchange) idempotencyKey() string {
	return strings.TrimSpace(x.request.Header.Get(wire.HeaderIdempotencyKey))
}

func asPreconditionFailed(err error) error {
	if conflict, ok := errors.AsType[*tidemark.Error](err); ok && conflict.Code == tidemark.ErrConflict {
		return preconditionFailed(conflict.Conflicts[0].Key, conflict.Conflicts[0].CurrentTID)
	}
	return err
}

func preconditionFailed(key tidemark.Key, current tidemark.TID) error {
	err := tidemark.ErrPreconditionFailed.Errorf("key %q is at tid %d, which fails the request's condition: read it again", key, current)
	if current == 0 {
		err = tidemark.ErrPreconditionFailed.Errorf("key %q does not exist, which fails the request's condition", key)
	}
	err.CurrentTID = &current
	return err
}

func (a *API) upload(x *exchange) error {
	body, err := x.value()
	if err == nil {
		err = x.reserve(transferMemory)
	}
	if err != nil {
		return err
	}
	id, size, err := a.config.Store.Upload(x.context(), body)
	if err != nil {
		return err
	}
	return reply(x, http.StatusCreated, wire.Uploaded{Blob: id, Size: size})
}
