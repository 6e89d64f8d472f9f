package pg

import (
	"context"
	"crypto/rand"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
)

// turnLength is how long a dead node's chore waits before another takes it over.
const turnLength = 9 * time.Second

// Exclusively runs fn while no other caller, on any node, runs one under the same
// name, waiting for its turn. If the turn is lost, fn's context ends. A stalled
// node notices that late, so fn must stay correct, if wasteful, beside a rival.
func (s *Store) Exclusively(ctx context.Context, name string, fn func(context.Context) error) error {
	holder := rand.Text()
	for {
		held, err := s.takeTurn(ctx, name, holder)
		if err != nil {
			return err
		}
		if held {
			break
		}
		if !sleep(ctx, 100*time.Millisecond, nil) {
			return ctx.Err()
		}
	}
	turn, stop := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	var lost bool
	renewing.Go(func() {
		defer stop()
		for !lost && sleep(turn, turnLength/3, nil) {
			held, _ := s.takeTurn(ctx, name, holder)
			lost = !held
		}
	})
	err := fn(turn)
	stop()
	renewing.Wait()
	// A turn that cannot be returned runs out.
	_ = s.run(context.WithoutCancel(ctx), s.hints, query(`DELETE FROM leases WHERE name = $1 AND holder = $2`, name, holder))
	if err != nil && lost {
		return tidemark.ErrUnavailable.Errorf("this node was interrupted in its %s: ask again to continue it", name)
	}
	return err
}

// takeTurn begins or prolongs a turn, and reports whether holder now has it.
func (s *Store) takeTurn(ctx context.Context, name, holder string) (held bool, err error) {
	err = s.run(ctx, s.hints, query(`
		INSERT INTO leases AS l (name, holder, expires_at) VALUES ($1, $2, now() + $3::interval)
		ON CONFLICT (name) DO UPDATE SET holder = excluded.holder, expires_at = excluded.expires_at
		WHERE l.holder = excluded.holder OR l.expires_at <= now()
		RETURNING true`, name, holder, turnLength).each([]any{nil}, func() { held = true }))
	return held, err
}
