package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	etcd "go.etcd.io/etcd/client/v3"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

const mirroredKeys = 100_000

func mirroredKey(i int) string { return fmt.Sprintf("m/%06d", i) }

func fillMirrored(ctx context.Context, s *servers, rival *etcd.Client) {
	withClient(ctx, s, func(ours *client.Client) {
		for first := 0; first < mirroredKeys; first += 100 {
			writes, puts := make([]client.Write, 100), make([]etcd.Op, 100)
			for i := range writes {
				writes[i] = client.Write{Key: tidemark.Key(mirroredKey(first + i)), Value: newValue()}
				puts[i] = etcd.OpPut(mirroredKey(first+i), string(newValue()))
			}
			check(failure(ours.Commit(ctx, client.Commit{Writes: writes})))
			check(failure(rival.Txn(ctx).Then(puts...).Commit()))
		}
	})
}

// copying times one load of all the keys, and gives its rate in keys.
func copying(load func() (keys int)) result {
	began := time.Now()
	if keys := load(); keys != mirroredKeys {
		check(fmt.Errorf("%d keys were loaded", keys))
	}
	r := summarize([]time.Duration{time.Since(began)}, time.Since(began))
	r.rate *= mirroredKeys
	return r
}

func mirrorTidemark(ctx context.Context, s *servers) (r result) {
	withClient(ctx, s, func(ours *client.Client) {
		// After a commit, the node has nothing left to share from the last round.
		check(failure(ours.Put(ctx, "between", nil)))
		r = copying(func() int {
			mirror, err := ours.Mirror(ctx, "m/")
			check(err)
			defer mirror.Close()
			return mirror.Len()
		})
	})
	return r
}

// mirrorEtcd reads pages of 1,000 keys at one revision into a map, as etcd's own package mirror does.
func mirrorEtcd(ctx context.Context, rival *etcd.Client) result {
	return copying(func() int {
		all, from, revision := map[string][]byte{}, "m/", int64(0)
		for more := true; more; {
			page, err := rival.Get(ctx, from, etcd.WithRange("m0"), etcd.WithLimit(1000), etcd.WithRev(revision))
			check(err)
			for _, kv := range page.Kvs {
				all[string(kv.Key)] = kv.Value
			}
			from, more, revision = string(page.Kvs[len(page.Kvs)-1].Key)+"\x00", page.More, cmp.Or(revision, page.Header.Revision)
		}
		return len(all)
	})
}
