package client

import (
	"context"
	"net/http"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// Changed tells what a [Client.DeleteRange] or a [Client.Revert] did.
type Changed struct {
	// TID is zero if nothing was committed.
	TID  tidemark.TID
	Keys int
	// Changes is only for a dry run.
	Changes []tidemark.Change
}

// DeleteRange deletes a range, whose Prefix must not be empty, in one transaction. If it has more keys than the
// server's --max-keys, nothing changes and the error is [tidemark.ErrInvalidRequest]. For a Meta, use [Commit.DeletePrefixes].
func (c *Client) DeleteRange(ctx context.Context, keys Range, why tidemark.Annotation) (Changed, error) {
	if len(why.Meta) > 0 {
		return Changed{}, tidemark.ErrInvalidRequest.Errorf("DeleteRange cannot record a Meta: use Commit with DeletePrefixes")
	}
	r := idempotent("/v1/objects", "deleted", idempotencyKey(""))
	r.method, r.query, r.costly = http.MethodDelete, keys.query(), true
	setGiven(r.query, "user", why.User)
	setGiven(r.query, "description", why.Description)
	var done wire.Deleted
	err := c.write(ctx, func(a attempt) (err error) {
		done, err = call[wire.Deleted](ctx, a, r)
		return err
	})
	return c.changedUnseen(ctx, done.TID, done.Deleted, err)
}

// Revert puts a prefix back as it was before a tid, in one transaction, or with dryRun only lists what that would change.
// It fails with [tidemark.ErrPacked] if a value that it needs has been packed away or erased.
func (c *Client) Revert(ctx context.Context, prefix string, before tidemark.TID, dryRun bool, why tidemark.Annotation) (Changed, error) {
	if before <= 0 {
		// Elsewhere it means the present. The server would take it for the time before any key.
		return Changed{}, tidemark.ErrInvalidRequest.Errorf("a revert needs a tid to go back to, not %d", before)
	}
	r, repeat := idempotent("/v1/revert", "changed", idempotencyKey("")), c.write
	if r.costly = true; dryRun {
		r.header, repeat = nil, c.retry
	}
	var done wire.Reverted
	err := repeat(ctx, func(a attempt) (err error) {
		done, err = post[wire.Reverted](ctx, a, r, wire.RevertRequest{Prefix: &prefix, Before: wire.Before(before), DryRun: dryRun, Annotation: why})
		return err
	})
	if dryRun {
		return Changed{Keys: done.Changed, Changes: done.Changes}, err
	}
	return c.changedUnseen(ctx, done.TID, done.Changed, err)
}

// changedUnseen keeps later loads from being older than a write's tid, which is the last one if it changed no keys.
func (c *Client) changedUnseen(ctx context.Context, tid tidemark.TID, keys int, err error) (Changed, error) {
	if err != nil {
		return Changed{}, err
	}
	if c.awaitInvalidation(ctx, tid); keys == 0 {
		return Changed{}, nil
	}
	return Changed{TID: tid, Keys: keys}, nil
}
