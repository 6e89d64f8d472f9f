package gateway

import (
	"errors"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
)

const (
	// backOff is how long after a failure stale entries are served without asking the origin.
	backOff = 2 * time.Second
	// longestRest bounds a Retry-After, since one mistaken reply should not keep a resource stale for a day.
	longestRest = 10 * time.Minute
)

// note is what this node has learned about a record, or about credentials, and has not stored.
type note struct {
	// restUntil is when the origin may be asked again after the failure at failedAt, and hung tells that it was silence.
	failedAt, restUntil time.Time
	hung                bool
	// voidBefore is when the origin contradicted what was cached. It matters where the caches cannot be written.
	voidBefore time.Time
	// acceptedAt is when the origin last took the credentials.
	acceptedAt time.Time
	// ranged counts the bytes that have been forwarded in ranges.
	ranged int64
	// asked are the properties that callers have named. Unless all are fetched each time, callers evict each other's.
	asked []string
	// passUntil spares the origin a second request for a listing that it will not let be stored.
	passUntil time.Time
}

type notes struct {
	*otter.Cache[tidemark.Key, note]
}

func newNotes() notes {
	return notes{otter.Must(&otter.Options[tidemark.Key, note]{MaximumSize: 1 << 14})}
}

func (n notes) get(key tidemark.Key) note {
	found, _ := n.GetIfPresent(key)
	return found
}

func (n notes) change(key tidemark.Key, change func(*note)) note {
	changed, _ := n.Compute(key, func(known note, _ bool) (note, otter.ComputeOp) {
		change(&known)
		return known, otter.WriteOp
	})
	return changed
}

// rest leaves a resource alone for a while after its fetch has failed.
func (g *Gateway) rest(f *flight, err error, asked time.Duration) {
	if f.Realm != "" {
		// The origin must have its say on the credentials in time.
		asked = min(asked, g.Settings.OriginTTL)
	}
	if f.held != nil && !errors.Is(err, dav.ErrUnreachable) && !errors.Is(err, dav.ErrBusy) && (f.ctx.Err() == nil || errors.Is(err, dav.ErrSilent)) {
		g.notes.change(f.key, func(n *note) {
			n.failedAt = time.Now()
			n.restUntil, n.hung = n.failedAt.Add(min(max(asked, backOff), longestRest)), errors.Is(err, dav.ErrSilent)
		})
	}
}

// trouble reports whether the origin is to be left alone, and else whether a request is likely to hang.
// Only an origin that cannot be reached is left alone for all resources.
func (g *Gateway) trouble(n note, held *answer, now time.Time) (resting, hung bool) {
	if held.Checked.After(n.failedAt) {
		// The origin has answered since.
		n = note{}
	}
	unreachable, lately := now.Sub(time.Unix(0, g.unreachableAt.Load())), backOff+g.Settings.OriginTimeout
	return now.Before(n.restUntil) || unreachable < backOff, n.hung && now.Sub(n.restUntil) < lately || unreachable < lately
}
