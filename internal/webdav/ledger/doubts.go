package ledger

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

const marks = resource.Marks

// mark says that the origin may change a scope with no invalidation to follow. All of it is in its key,
// so a node learns of it from the log alone.
type mark struct {
	Scope
	// From due on, nothing in the scope counts as fresh. After until, any node may invalidate the scope and remove the mark.
	due, until time.Time
	prefixes   []string
}

// Marks returns new keys that put some scopes in doubt from one time, and at least until another.
func Marks(scopes []Scope, due, until time.Time) (keys []tidemark.Key) {
	for _, s := range scopes {
		s = s.Fit()
		keys = append(keys, tidemark.Key(fmt.Sprintf("%s%d/%d/%.10s/%t%s", marks, max(due.UnixMilli(), 0), until.UnixMilli(), rand.Text(), s.Deep, s.ID)))
	}
	return keys
}

func parseMark(key tidemark.Key) *mark {
	parts := append(strings.SplitN(string(key[len(marks):]), "/", 5), "", "", "", "")
	due, _ := strconv.ParseInt(parts[0], 10, 64)
	until, _ := strconv.ParseInt(parts[1], 10, 64)
	s := Scope{ID: "/" + parts[4], Deep: parts[3] == "true"}
	return &mark{s, time.UnixMilli(due), time.UnixMilli(until), s.prefixes()}
}

// Replace returns the writes that remove some marks and set others.
func Replace(old, next []tidemark.Key) (writes []pg.Write) {
	for _, key := range old {
		writes = append(writes, Erase(tidemark.Properties, key))
	}
	for _, key := range next {
		writes = append(writes, (&Record{}).write(key))
	}
	return writes
}

// Doubts is a node's copy of the marks.
type Doubts struct {
	ledger *Ledger

	mu    sync.RWMutex // guards the fields below
	marks map[tidemark.Key]*mark
	// removed holds the marks that have gone since loading began. It is nil once they are loaded.
	removed map[tidemark.Key]bool
	epoch   uint64
}

// Doubts starts following the marks. Until the first Tend, everything is in doubt.
func (l *Ledger) Doubts() *Doubts {
	d := &Doubts{ledger: l, marks: map[tidemark.Key]*mark{}, removed: map[tidemark.Key]bool{}}
	l.follower.Observe(d)
	return d
}

// Cover reports whether a record is in doubt, at a view taken before the call.
func (d *Doubts) Cover(record tidemark.Key, now time.Time) bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for _, m := range d.marks {
		if !now.Before(m.due) && covers(m.prefixes, string(record)) {
			return true
		}
	}
	return d.removed != nil
}

// Assume has this node go by marks that the database may not have.
func (d *Doubts) Assume(keys []tidemark.Key) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, key := range keys {
		if !d.removed[key] {
			d.marks[key] = parseMark(key)
		}
	}
}

// Invalidate is for the follower.
func (d *Doubts) Invalidate(news []tidemark.Transaction) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, t := range news {
		for _, c := range t.Changes {
			switch {
			case c.Space != tidemark.Properties || !strings.HasPrefix(string(c.Key), marks):
			case !c.Deleted:
				d.marks[c.Key] = parseMark(c.Key)
			case d.removed != nil:
				d.removed[c.Key] = true
				fallthrough
			default:
				delete(d.marks, c.Key)
			}
		}
	}
}

// Reset is for the follower. A failover may have lost a mark, but not the origin's write,
// so a node that can settle the marks that it knew keeps them.
func (d *Doubts) Reset(epoch uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.epoch, d.removed = epoch, (map[tidemark.Key]bool{}); d.ledger.store.ReadOnly() {
		clear(d.marks)
	}
}

// Tend loads the marks if that is still to do, and settles those whose time is up.
func (d *Doubts) Tend(ctx context.Context) error {
	d.mu.RLock()
	loading, epoch, known := d.removed != nil, d.epoch, maps.Clone(d.marks)
	d.mu.RUnlock()
	if loading {
		err := d.ledger.each(ctx, marks, invalidations.Freshness{}, func(_ *invalidations.View, keys []tidemark.Key) error {
			d.Assume(keys)
			return nil
		})
		d.mu.Lock()
		defer d.mu.Unlock()
		if err == nil && d.epoch == epoch {
			d.removed = nil
		}
		return err
	}
	maps.DeleteFunc(known, func(_ tidemark.Key, m *mark) bool { return time.Now().Before(m.until) })
	if len(known) == 0 || d.ledger.store.Writable() != nil {
		return nil
	}
	f := Forgetting{Finally: Replace(slices.Collect(maps.Keys(known)), nil)}
	for _, m := range known {
		f.Scopes = append(f.Scopes, m.Scope)
	}
	return d.ledger.Forget(ctx, f)
}
