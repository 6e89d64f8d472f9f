package gateway

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/invalidations"
)

const (
	// missingTTL is how long a 404 is believed.
	missingTTL = 5 * time.Second
	// settleTime is how long the weak etag of a file that was just written is believed.
	settleTime = time.Second
	// longestPatience is how long a reader who could be served stale waits for an origin that used to be quick.
	longestPatience = 2 * time.Second
)

// errBypass means that each caller's own request is for the origin to answer.
var errBypass = errors.New("not cacheable")

// read is a cacheable request, and what the caches have for it.
type read struct {
	*dav.Request
	ledger.Subject
	key tidemark.Key
	// base is the as_of at which the caches were read.
	base tidemark.TID
	held *answer
	// outdated tells that held must be fetched again whatever its age, and gone that it is not fit for an outage either.
	outdated, gone bool
	// unproven tells that a 304 would not show held to be current.
	unproven bool
	// inDoubt tells that a write may change the resource with no invalidation to follow at once.
	inDoubt bool

	// variant tells apart requests for the subject that cannot share a fetch.
	variant string
	fetch   func(*flight)
}

// lookUp has find say what the caches have at a view that covers every acknowledged write.
func (g *Gateway) lookUp(ctx context.Context, r *dav.Request, kind ledger.Kind, find func(*read, *invalidations.View) error) (*read, error) {
	subject := ledger.Subject{Realm: g.realm(r), ID: r.ID, Kind: kind}
	var found *read
	err := g.Follower.Read(ctx, invalidations.Freshness{}, func(*invalidations.View) error {
		found = &read{Request: r, Subject: subject, key: subject.Key()}
		found.inDoubt = g.doubts.Cover(found.key, time.Now())
		// A mark that has just gone took its records with it, but only in a view that may be about to appear. Err waits for that.
		if err := g.Follower.Err(); err != nil {
			return err
		}
		view := g.Follower.View()
		found.base = view.TID
		return find(found, view)
	})
	return found, err
}

func (g *Gateway) isCacheable(r *dav.Request) bool {
	return r.Cacheable() && r.Stream == nil && !dav.Has(r.Header, "If", "If-Match", "If-Unmodified-Since") &&
		(g.secret == nil || dav.HasLastingCredentials(r.Header) && !dav.MayHideCredentials(r.Header))
}

func (g *Gateway) lifetime(a *answer) time.Duration {
	// An age that the answer came with counts against the origin's lifetime, and not against the node's.
	own := g.Settings.OriginTTL
	if isMissing(a.Status) {
		own = min(own, missingTTL)
	} else if a.Unsettled && strings.HasPrefix(a.Header.Get("Etag"), "W/") {
		// Apache is about to make the etag strong, and a write that is conditional on the weak one would always fail.
		own = min(own, settleTime)
	}
	return min(a.Terms.Lifetime, min(own, a.Terms.Lifetime)+a.Terms.Age)
}

func isMissing(status int) bool { return status == http.StatusNotFound || status == http.StatusGone }

// serve answers from the caches if it may, and else from a fetch that it shares with others.
func (g *Gateway) serve(ctx context.Context, r *read) (*Reply, error) {
	wishes, now, note, why := dav.WishesOf(r.Header), time.Now(), g.notes.get(r.key), fwdMiss
	if r.inDoubt || r.held != nil && r.held.checked.Before(time.Unix(0, g.resetAt.Load())) {
		r.outdated, r.unproven = true, true
	}
	switch a := r.held; {
	case a == nil:
	case a.checked.Before(note.voidBefore):
		r.gone, r.unproven = true, true
	case a.Terms.Variant(r.Header) != a.Variant:
		why, r.gone, r.unproven = fwdVaryMiss, true, true
	case r.outdated || r.gone || a.age(now) >= g.lifetime(a):
		why = fwdStale
	case wishes.Accepts(a.age(now), g.lifetime(a)):
		return a.reuse(ctx, Hit), nil
	default:
		why = fwdRequest
	}
	if wishes.NoStore || wishes.OnlyIfCached {
		return g.pass(ctx, r.Request, why)
	}
	if wishes.Particular() || !g.isSpare(ctx, r, now) {
		return g.await(ctx, r, why, wishes, 0)
	}
	resting, hung := g.trouble(note, r.held, now)
	if resting {
		left := min(math.Floor((g.lifetime(r.held) - r.held.age(now)).Seconds()), -1)
		return r.held.reuse(ctx, Hit+Source(fmt.Sprintf("; ttl=%.0f", left))+staleIfError), nil
	}
	patience := min(longestPatience, g.Settings.OriginTimeout/4)
	if hung {
		patience /= 8
	} else if !g.acceptedLately(r.Realm, now) {
		// An origin may be slow to refuse, to put off those who guess passwords.
		patience = 2 * g.Settings.OriginTimeout
	}
	return g.await(ctx, r, why, wishes, max(patience, 4*r.held.Took, time.Millisecond))
}

// isSpare reports whether what is held may be served if the origin fails.
func (g *Gateway) isSpare(ctx context.Context, r *read, now time.Time) bool {
	a := r.held
	if a == nil || r.gone || isMissing(a.Status) {
		return false
	}
	allowed := min(g.Settings.OriginStaleIfError, a.Terms.Stale)
	return allowed > 0 && a.age(now)-g.lifetime(a) < allowed && g.stillAccepted(ctx, r.Realm, a)
}

// await gives the outcome of a fetch. With patience, it gives what is held if the fetch fails or takes longer than that.
func (g *Gateway) await(ctx context.Context, r *read, why Source, wishes dav.Wishes, patience time.Duration) (*Reply, error) {
	came := time.Now()
	f, leads := g.join(r, wishes)
	var impatient <-chan time.Time
	if patience > 0 {
		impatient = time.After(time.Until(f.began.Add(patience)))
	}
	for waiting := true; waiting; {
		select {
		case <-f.ready:
			waiting = false
		case <-impatient:
			if !f.answered.Load() {
				if g.leave(f) {
					g.rest(f, dav.ErrSilent, 0)
				}
				return r.held.reuse(ctx, why+staleIfError), nil
			}
		case <-ctx.Done():
			g.leave(f)
			return &Reply{Source: why}, ctx.Err()
		}
	}
	var reply *Reply
	switch err := f.failure(); {
	case patience > 0 && (dav.IsOutage(err) || isFailure(f.status)):
		g.leave(f)
		return r.held.reuse(ctx, why.withStatus(f.status)+staleIfError), nil
	case err != nil && !errors.Is(err, errBypass):
		g.leave(f)
		return &Reply{Source: why}, err
	case leads && f.response != nil:
		reply = relay(f.response, why)
		stop := context.AfterFunc(ctx, reply.closers[0])
		reply.closers = append(reply.closers, func() { stop() })
	case leads && f.answer != nil:
		reply = f.answer.reply(ctx, why)
		reply.Header = f.header
	case f.answer != nil && f.answer.Terms.Storable && f.answer.age(came) < g.lifetime(f.answer) && f.answer.Terms.Variant(r.Header) == f.answer.Variant:
		reply = f.answer.reuse(ctx, why)
	default:
		g.leave(f)
		return g.pass(ctx, r.Request, why)
	}
	if f.status == http.StatusNotModified {
		reply.Source = why.withStatus(f.status)
	}
	reply.closers = append(reply.closers, func() { g.leave(f) })
	return reply, nil
}

// isFailure reports whether a status speaks of the origin's state, and not of the resource's.
func isFailure(status int) bool {
	return status >= http.StatusInternalServerError || status == http.StatusTooManyRequests || status == http.StatusRequestTimeout
}
