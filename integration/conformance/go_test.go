package conformance

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// goClient drives package client.
type goClient struct {
	*client.Client
	mirror *client.Mirror
}

func (g *goClient) do(c command) (got answer) {
	ctx, cancel := context.WithTimeout(context.Background(), testnode.Patience)
	defer cancel()
	if c.Cancelled {
		cancel()
	}
	var err error
	switch key := tidemark.Key(c.Key); c.Op {
	case "connect":
		err = g.connect(ctx, c)
	case "load":
		if c.Before == 0 {
			err = got.add(g.Load(ctx, key))
		} else {
			err = got.add(g.LoadBefore(ctx, key, c.Before))
		}
	case "view":
		err = g.View(ctx, func(s *client.Snapshot) (err error) {
			got = answer{}
			for i := 0; i < len(c.Keys) && err == nil; i++ {
				err = got.add(s.Load(ctx, tidemark.Key(c.Keys[i])))
			}
			return err
		})
	case "sync":
		err = g.Sync(ctx)
	case "put":
		_, err = g.Put(ctx, key, []byte(c.Value))
	case "delete":
		_, err = g.Commit(ctx, client.Commit{Writes: []client.Write{{Key: key, Delete: true}}})
	case "append":
		_, err = g.Update(ctx, func(tx *client.Tx) error {
			old, err := tx.Load(ctx, key)
			if err != nil && !isAbsence(err) {
				return err
			}
			tx.Put(key, append(old.Value, c.Value...))
			got = answer{}
			return got.add(tx.Load(ctx, key))
		})
	case "mirror":
		g.mirror, err = g.Mirror(ctx, c.Key)
	case "look":
		got = g.look()
	case "close":
		if g.Client != nil {
			err = g.Close()
		}
	}
	if err != nil {
		return failure(err)
	}
	return got
}

func (g *goClient) connect(ctx context.Context, c command) (err error) {
	options := client.Options{
		Servers: c.Servers, Token: c.Token, Logger: slog.New(slog.DiscardHandler),
		Timeout: time.Duration(c.TimeoutMS) * time.Millisecond, MaxStaleness: time.Duration(c.MaxStalenessMS) * time.Millisecond,
	}
	if c.Uncached {
		options.CacheSize = -1
	}
	// A case's short timeout is not meant for connecting on a busy machine.
	for g.Client, err = client.Open(ctx, options); errors.Is(err, tidemark.ErrUnavailable); {
		g.Client, err = client.Open(ctx, options)
	}
	for err == nil && g.Stats().State != client.Connected {
		time.Sleep(time.Millisecond)
		err = ctx.Err()
	}
	return err
}

func (g *goClient) look() (got answer) {
	for o := range g.mirror.All() {
		_ = got.add(o, nil)
	}
	// With no object to tell of staleness, an absence does, if the mirror is still empty.
	if got.Found == nil {
		absent, _ := g.mirror.Get("")
		if got.Stale = absent.Stale; g.mirror.Len() > 0 {
			return g.look()
		}
	}
	return got
}

func (a *answer) add(o client.Object, err error) error {
	if a.Stale = a.Stale || o.Stale; err == nil {
		a.Found = append(a.Found, [2]string{string(o.Key), string(o.Value)})
	} else if !isAbsence(err) {
		return err
	}
	return nil
}

func isAbsence(err error) bool {
	return errors.Is(err, tidemark.ErrNotFound) || errors.Is(err, tidemark.ErrDeleted)
}

func failure(err error) answer {
	got := answer{Error: "unknown", Detail: err.Error()}
	if code, ok := errors.AsType[tidemark.Code](err); ok {
		got.Error = string(code)
	} else if errors.Is(err, context.Canceled) {
		got.Error = "cancelled"
	}
	return got
}
