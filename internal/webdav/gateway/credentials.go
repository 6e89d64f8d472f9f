package gateway

import (
	"context"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// acceptedSince returns the tid since which the origin has not refused a realm's credentials, or zero.
func (g *Gateway) acceptedSince(ctx context.Context, realm ledger.Realm) (since tidemark.TID) {
	_ = g.Follower.Read(ctx, invalidations.Freshness{Relaxed: true}, func(view *invalidations.View) error {
		records, err := g.Ledger.Load(ctx, view, tidemark.Key(realm))
		if err == nil && records[0] != nil {
			since = records[0].TID
		}
		return err
	})
	return since
}

// stillAccepted reports whether the origin has refused a realm's credentials nowhere since it gave an answer.
func (g *Gateway) stillAccepted(ctx context.Context, realm ledger.Realm, a *answer) bool {
	if realm == "" {
		return true
	}
	since := g.acceptedSince(ctx, realm)
	return since != 0 && since <= a.TID && a.checked.After(g.notes.get(tidemark.Key(realm)).voidBefore)
}

// acceptedLately reports whether this node has seen the origin take a realm's credentials within the TTL.
func (g *Gateway) acceptedLately(realm ledger.Realm, now time.Time) bool {
	return realm == "" || now.Sub(g.notes.get(tidemark.Key(realm)).acceptedAt) < g.Settings.OriginTTL
}

// isStranger reports whether the origin has yet to show that a request is from one of its users.
// Strangers are not to keep others from the caches.
func (g *Gateway) isStranger(ctx context.Context, r *dav.Request) bool {
	return g.secret != nil && (!dav.Has(r.Header, dav.Credentials...) || g.acceptedSince(ctx, g.realm(r)) == 0)
}

// accept records that the origin took credentials, unless it has refused them since the request's base.
func (g *Gateway) accept(realm ledger.Realm, at time.Time, base tidemark.TID) {
	if realm == "" {
		return
	}
	g.notes.change(tidemark.Key(realm), func(n *note) { n.acceptedAt = at })
	if g.acceptedSince(g.life, realm) == 0 {
		w := realm.Accept()
		g.commit(pg.Commit{Writes: []pg.Write{w}, Checks: []pg.Check{unchanged(w, base)}})
	}
}

// withdraw keeps an outage from admitting credentials that the origin has refused. Their fresh entries
// stay until they expire, since some origins answer 401 to a good user in another's folder.
func (g *Gateway) withdraw(realm ledger.Realm) {
	// With the database away, the entries cannot be seen now but may be served later.
	if _, err := g.Follower.Sync(); err != nil || g.acceptedSince(g.life, realm) != 0 {
		g.notes.change(tidemark.Key(realm), func(n *note) { n.voidBefore = time.Now() })
		erased := make(chan struct{})
		g.workers.Go(func() {
			defer close(erased)
			g.commit(pg.Commit{Writes: []pg.Write{ledger.Erase(tidemark.Properties, tidemark.Key(realm))}})
		})
		select {
		case <-erased:
		case <-time.After(g.storeWait()):
		}
	}
}
