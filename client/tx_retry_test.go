package client_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestUpdateJoinsListingsAroundUnrelatedKeys(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	usual := open(t, client.Options{}, n.URL)
	strict := open(t, client.Options{}, testnode.Start(t, n.Database, func(s *settings.Node) { s.MaxKeys = 20 }).URL)
	for _, test := range []struct {
		name     string
		c        *client.Client
		listings int
		busy     tidemark.Key
		want     string
	}{
		{"far from its neighbours", usual, 1001, "p/hot", "1 "},
		{"between close neighbours", usual, 1001, "p/shop/0000x", "2 "},
		{"with a lower limit", strict, 30, "p/hot", "1 "},
		{"between close neighbours, with a lower limit", strict, 300, "p/shop/0000x", "2 "},
		{"listed", strict, 300, "p/shop/0001/x", "4 aborted"},
	} {
		ctx, runs := patient(t), 0
		result := outcome(test.c.Update(ctx, func(tx *client.Tx) error {
			if runs++; runs > 3 {
				return tidemark.ErrAborted
			}
			// Its own deletion spares the listings their requests.
			tx.DeletePrefix("p/")
			tx.Put("done", nil)
			shown(tx.List(ctx, client.Query{Prefix: "p/a/"}))
			for i := range test.listings {
				shown(tx.List(ctx, client.Query{Prefix: fmt.Sprintf("p/shop/%04d/", i)}))
			}
			fill(t, usual, test.busy)
			return nil
		}))
		same(t, "a busy key "+test.name, fmt.Sprint(runs, " ", result), test.want)
	}

	ctx := patient(t)
	same(t, "no room for any range", outcome(strict.Update(ctx, func(tx *client.Tx) error {
		for i := range 20 {
			tx.Put(tidemark.Key(fmt.Sprint("full/", i)), nil)
		}
		shown(tx.List(ctx, client.Query{Prefix: "a/"}))
		shown(tx.List(ctx, client.Query{Prefix: "b/"}))
		return nil
	})), "invalid_request")
}

func TestAnOvertakenSnapshotIsTakenAgain(t *testing.T) {
	t.Parallel()
	c, ctx := open(t, client.Options{CacheSize: -1}, testnode.New(t).URL), patient(t)
	first := fill(t, c, "k")
	pack := func() {
		_, err := c.Pack(ctx, fill(t, c, "k")+1, false)
		must(t, err)
	}
	erase := func() {
		fill(t, c, "k")
		_, err := c.Erase(ctx, "k")
		must(t, err)
	}
	for name, read := range map[string]func(*client.Snapshot) error{
		"Load":     func(s *client.Snapshot) error { return failure(s.Load(ctx, "k")) },
		"LoadMany": func(s *client.Snapshot) error { return failure(s.LoadMany(ctx, "k")) },
		"List":     func(s *client.Snapshot) error { return listValues(ctx, s) },
		"Stream": func(s *client.Snapshot) error {
			_, value, err := c.Stream(ctx, "k", s.TID()+1)
			if err != nil {
				return fmt.Errorf("streaming: %w", err)
			}
			return value.Close()
		},
	} {
		for cause, overtake := range map[string]func(){"a pack": pack, "an erase": erase} {
			runs := 0
			err := c.View(ctx, func(s *client.Snapshot) error {
				if runs++; runs == 1 {
					overtake()
				}
				return read(s)
			})
			same(t, name+" after "+cause, fmt.Sprint(runs, err), "2 <nil>")
		}
	}

	for _, test := range []struct {
		name string
		fn   func(*client.Tx) error
		want string
	}{
		{"a packed past", func(*client.Tx) error { return failure(c.LoadBefore(ctx, "k", first+1)) }, "1 packed"},
		{"an erase before every load", func(tx *client.Tx) error { erase(); return failure(tx.Load(ctx, "k")) }, "10 packed"},
		{"a pack before every commit", func(tx *client.Tx) error {
			tx.Put("seen", []byte(shown(tx.List(ctx, client.Query{Prefix: "p/"}))))
			pack()
			return nil
		}, "10 conflict"},
	} {
		runs := 0
		result := outcome(c.Update(ctx, func(tx *client.Tx) error {
			if runs++; runs > 10 {
				return tidemark.ErrAborted
			}
			return test.fn(tx)
		}))
		same(t, test.name, fmt.Sprint(runs, " ", result), test.want)
	}
}

func failure[T any](_ T, err error) error { return err }

func listValues(ctx context.Context, s *client.Snapshot) error {
	for _, err := range s.List(ctx, client.Query{Values: true}) {
		if err != nil {
			return err
		}
	}
	return nil
}
