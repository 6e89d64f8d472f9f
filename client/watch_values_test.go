package client_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestWatchGivesValuesOfExactKeysAndThenABookmark(t *testing.T) {
	t.Parallel()
	n, caughtUp := testnode.New(t), errors.New("caught up")
	n.Put("k", "one")
	n.Put("k2", "not selected")
	n.Put("p/raw", "\xff")
	n.Put("k", "too long")
	n.Do("DELETE", "/v1/objects/k", "")
	last := n.Put("other", "")
	for _, transport := range transports {
		var seen []string
		options := client.WatchOptions{Since: new(tidemark.TID(0)), Prefixes: []string{"p/"}, Keys: []tidemark.Key{"k"}, Values: true, MaxSize: 3}
		options.OnBookmark = func(tid tidemark.TID) error {
			same(t, "the bookmark", tid, last)
			return caughtUp
		}
		err := connect(t, client.Options{}, newGate(t, n, transport).url).Watch(patient(t), options, func(tx tidemark.Transaction) error {
			change := tx.Changes[0]
			seen = append(seen, fmt.Sprintf("%s=%s,%t", change.Key, change.Value(), change.Content != nil))
			return nil
		})
		same(t, "the end", err, caughtUp)
		same(t, transport, strings.Join(seen, " "), "k=one,true p/raw=\xff,true k=,true k=,false")
	}
}
