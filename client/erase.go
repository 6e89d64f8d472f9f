package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// Erase destroys the values of a key's past revisions, and returns how many those were. The current value stays.
// It also wipes the key from this client's cache and its two files; if only that fails, it returns the number and an error.
// It cannot reach backups, or the caches of other clients.
func (c *Client) Erase(ctx context.Context, key tidemark.Key) (erased int, err error) {
	if err := key.Validate(); err != nil {
		return 0, err
	}
	r := idempotent("/v1/erase", "erased", idempotencyKey(""))
	r.costly = true
	err = c.write(ctx, func(a attempt) error {
		done, err := post[wire.Erased](ctx, a, r, wire.EraseRequest{Key: key})
		erased = done.Erased
		return err
	})
	if err != nil && !errors.Is(err, tidemark.ErrOutcomeUnknown) {
		return 0, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	// A reply in flight may hold one of the values.
	c.cache.streams++
	if failure := c.cache.disk.Wipe(key); failure != nil && err == nil {
		err = fmt.Errorf("the values are erased in the store, but may remain in this client's cache files: %w", failure)
	}
	return erased, err
}
