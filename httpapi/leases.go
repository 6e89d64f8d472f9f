package httpapi

import (
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/pg"
)

// setEnd gives a write the lease or the ttl that its request has, if any.
func setEnd(w *pg.Write, lease *string, ttl *wire.TTL) error {
	if ttl != nil {
		w.TTL = time.Duration(*ttl)
	}
	if lease == nil {
		return nil
	}
	// It is likely to be a variable that was never set, and the key would stay for ever.
	if w.Lease = strings.TrimSpace(*lease); w.Lease == "" {
		return errors.New("the lease is empty: give its id, or leave it out for a key that stays")
	}
	return nil
}

// endFromQuery is setEnd for a PUT.
func (x *exchange) endFromQuery(w *pg.Write) {
	var lease *string
	var ttl *wire.TTL
	if x.query.Has("lease") {
		lease = new(x.query.Get("lease"))
	}
	if x.query.Has("ttl") {
		ttl = new(wire.TTL)
		x.note("ttl", ttl.UnmarshalText([]byte(x.query.Get("ttl"))))
	}
	x.note("lease", setEnd(w, lease, ttl))
}

// leaseID returns the id in the path of a route that takes no fields, such as a new ttl.
func (x *exchange) leaseID() (string, error) {
	id := strings.TrimSpace(x.request.PathValue("id"))
	if x.request.ContentLength == 0 {
		return id, nil
	}
	if err := decode(x, new(struct{}), 0); !errors.Is(err, errNoBody) {
		return id, err
	}
	return id, nil
}

func toWire(l pg.Lease) wire.Lease {
	return wire.Lease{ID: l.ID, TTL: wire.TTL(l.TTL), ExpiresAt: l.Expires}
}

func (a *API) grantLease(x *exchange) error {
	var request wire.LeaseRequest
	if err := decode(x, &request, 0); err != nil {
		return err
	}
	if request.TTL == nil {
		return tidemark.ErrInvalidRequest.Errorf(`"ttl" is missing: give how long the lease lasts unless it is renewed, like "30s"`)
	}
	lease, err := a.config.Store.Grant(x.context(), time.Duration(*request.TTL), x.newCommit(tidemark.Annotation{}))
	if err != nil {
		return err
	}
	x.Header().Set("Location", x.location(lease.ID))
	return reply(x, http.StatusCreated, toWire(lease))
}

func (a *API) renewLease(x *exchange) error {
	id, err := x.leaseID()
	if err != nil {
		return err
	}
	leases, errs := a.config.Store.Renew(x.context(), x.grant.Prefix, id)
	if errs[0] != nil {
		return errs[0]
	}
	return reply(x, http.StatusOK, toWire(leases[0]))
}

func (a *API) renewEach(x *exchange) error {
	var request wire.Renewals
	if err := decode(x, &request, 2); err != nil {
		return err
	}
	if request.IDs == nil {
		return tidemark.ErrInvalidRequest.Errorf(`"ids" is missing: list the leases to renew`)
	}
	if err := x.allowKeys(len(request.IDs)); err != nil {
		return err
	}
	for i, id := range request.IDs {
		request.IDs[i] = strings.TrimSpace(id)
	}
	leases, errs := a.config.Store.Renew(x.context(), x.grant.Prefix, request.IDs...)
	results := make([]wire.RenewalResult, len(leases))
	for i, err := range errs {
		if err != nil {
			results[i].Error = x.problem(err)
		} else {
			results[i].ExpiresAt = leases[i].Expires
		}
	}
	return reply(x, http.StatusOK, wire.RenewalResults{Results: results})
}

func (a *API) showLease(x *exchange) error {
	id, err := x.leaseID()
	if err != nil {
		return err
	}
	lease, err := a.config.Store.Lease(x.context(), id, x.grant.Prefix)
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, wire.LeaseWithKeys{Lease: toWire(lease), Renewable: lease.Renewable, Keys: lease.Keys, AsOf: lease.AsOf})
}

func (a *API) revokeLease(x *exchange) error {
	id, err := x.leaseID()
	if err != nil {
		return err
	}
	return x.committed(a.config.Store.Revoke(x.context(), id, x.newCommit(tidemark.Annotation{})))
}
