package client_test

import (
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// shown gives a listing as text: folders by name, keys with their values, and an error by its code.
func shown(entries iter.Seq2[client.Listed, error]) string {
	var words []string
	for e, err := range entries {
		switch {
		case err != nil:
			words = append(words, outcome(e, err))
		case e.Erased:
			words = append(words, string(e.Key)+" erased")
		case e.Value != nil:
			words = append(words, string(e.Key)+"="+string(e.Value))
		default:
			words = append(words, string(e.Key))
		}
	}
	return strings.Join(words, " ")
}

// fill sets each key to its own name, in one transaction.
func fill(t testing.TB, c *client.Client, keys ...tidemark.Key) tidemark.TID {
	t.Helper()
	var commit client.Commit
	for _, key := range keys {
		commit.Writes = append(commit.Writes, client.Write{Key: key, Value: []byte(key)})
	}
	tid, err := c.Commit(t.Context(), commit)
	must(t, err)
	return tid
}

func modelListing(state map[string]string, q client.Query) string {
	var words []string
	for _, key := range slices.Sorted(maps.Keys(state)) {
		rest, inside := strings.CutPrefix(key, q.Prefix)
		if !inside || key < q.Start || q.End != "" && key >= q.End {
			continue
		}
		if name, _, rolled := strings.Cut(rest, q.Delimiter); rolled && q.Delimiter != "" {
			words = append(words, q.Prefix+name+q.Delimiter)
		} else {
			words = append(words, key+"="+state[key])
		}
	}
	if words = slices.Compact(words); q.Reverse {
		slices.Reverse(words)
	}
	if q.Limit > 0 {
		words = words[:min(q.Limit, len(words))]
	}
	return strings.Join(words, " ")
}

func TestATransactionListsAndLoadsItsOwnWritesAsAModelDoes(t *testing.T) {
	t.Parallel()
	c, ctx, random := open(t, client.Options{}, testnode.New(t).URL), patient(t), rand.New(rand.NewPCG(1, 2))
	word := func(least, most int) (text string) {
		for range least + random.IntN(most-least+1) {
			text += []string{"a", "b", "/"}[random.IntN(3)]
		}
		return text
	}
	state := map[string]string{}
	for round := range 15 {
		_, err := c.Update(ctx, func(tx *client.Tx) error {
			for step := range 25 {
				switch key := word(1, 4); random.IntN(12) {
				case 0:
					key = word(1, 3)
					tx.DeletePrefix(key)
					maps.DeleteFunc(state, func(k, _ string) bool { return strings.HasPrefix(k, key) })
				case 1, 2, 3, 4:
					tx.Delete(tidemark.Key(key))
					delete(state, key)
				default:
					state[key] = strings.Repeat(fmt.Sprint(round), step%3)
					tx.Put(tidemark.Key(key), []byte(state[key]))
				}
				q := client.Query{
					Prefix: word(0, 1), Start: word(0, 3*random.IntN(2)), End: word(0, 3*random.IntN(2)), Delimiter: word(0, 2),
					Reverse: random.IntN(2) == 0, Limit: random.IntN(4), Values: true,
				}
				same(t, fmt.Sprintf("%+v", q), shown(tx.List(ctx, q)), modelListing(state, q))
			}
			keys := []tidemark.Key{tidemark.Key(word(1, 3)), tidemark.Key(word(1, 3)), tidemark.Key(word(1, 3)), "a", "a"}
			objects, err := tx.LoadMany(ctx, keys...)
			for i, o := range objects {
				value, exists := state[string(keys[i])]
				one, _ := tx.Load(ctx, keys[i])
				same(t, "loads", fmt.Sprint(o.Key, o.Exists(), string(o.Value), one.Exists()), fmt.Sprint(keys[i], exists, value, exists))
			}
			return err
		})
		must(t, err)
		same(t, "what was committed", shown(c.Scan(ctx, client.Query{Values: true}, 0)), modelListing(state, client.Query{}))
	}
}

func TestUpdateRunsAgainOnlyIfWhatItListedHasChanged(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	c, ctx := open(t, client.Options{}, n.URL), patient(t)
	long := strings.Repeat("~", 1021)
	for i, test := range []struct {
		name  string
		q     client.Query
		rival client.Write
		runs  int
	}{
		{"a key is created", client.Query{}, client.Write{Key: "z"}, 2},
		{"a key is deleted", client.Query{}, client.Write{Key: "d", Delete: true}, 2},
		{"an empty range gets a key", client.Query{Start: "x", End: "y"}, client.Write{Key: "x"}, 2},
		{"the first key changes", client.Query{Limit: 1}, client.Write{Key: "b"}, 2},
		{"a key comes before the first", client.Query{Limit: 1}, client.Write{Key: "a"}, 2},
		{"a key comes just after the first", client.Query{Limit: 1}, client.Write{Key: "b "}, 1},
		{"a key comes after the last", client.Query{Limit: 1, Reverse: true}, client.Write{Key: "~~~" + "\u00a0"}, 2},
		{"a key comes before the last", client.Query{Limit: 1, Reverse: true}, client.Write{Key: "e"}, 1},
		{"a folder is emptied", client.Query{Limit: 2, Delimiter: "/"}, client.Write{Key: "c/1", Delete: true}, 2},
		{"a key after a folder changes", client.Query{Limit: 2, Delimiter: "/"}, client.Write{Key: "d"}, 1},
		{"the longest key changes", client.Query{Limit: 4}, client.Write{Key: tidemark.Key(long)}, 2},
	} {
		p := fmt.Sprintf("%02d/", i)
		in := func(key string) tidemark.Key { return tidemark.Key(p + key) }
		fill(t, c, in("b"), in("c/1"), in("d"), in(long))
		if test.q.Prefix, test.rival.Key = p, in(string(test.rival.Key)); test.q.End != "" {
			test.q.Start, test.q.End = p+test.q.Start, p+test.q.End
		}
		runs := 0
		_, err := c.Update(ctx, func(tx *client.Tx) (err error) {
			tx.Put("seen", []byte(shown(tx.List(ctx, test.q))))
			if runs++; runs == 1 {
				_, err = c.Commit(ctx, client.Commit{Writes: []client.Write{test.rival}})
			}
			return err
		})
		must(t, err)
		same(t, test.name, runs, test.runs)
	}
}

func TestUpdateGuardsMoreListingsThanACommitHasRanges(t *testing.T) {
	t.Parallel()
	c, ctx, runs := open(t, client.Options{}, testnode.New(t).URL), patient(t), 0
	_, err := c.Update(ctx, func(tx *client.Tx) error {
		if tx.Put("done", nil); runs == 0 {
			// Its own deletion spares the listings their requests.
			tx.DeletePrefix("p/")
			for i := range 1500 {
				shown(tx.List(ctx, client.Query{Prefix: fmt.Sprint("p/", i, "/")}))
			}
			fill(t, c, "p/1499/x")
		}
		runs++
		return nil
	})
	must(t, err)
	same(t, "runs", runs, 2)
}

func TestUpdateListsAnEmptyStoreAndOutlivesAPack(t *testing.T) {
	t.Parallel()
	c, ctx := open(t, client.Options{}, testnode.New(t).URL), patient(t)
	for _, packs := range []bool{false, true} {
		runs := 0
		_, err := c.Update(ctx, func(tx *client.Tx) (err error) {
			tx.Put("seen", []byte(shown(tx.List(ctx, client.Query{Prefix: "p/"}))))
			if runs++; packs && runs == 1 {
				fill(t, c, "other")
				_, err = c.Pack(ctx, fill(t, c, "other")+1, false)
			}
			return err
		})
		must(t, err)
		same(t, "runs again only after a pack", runs == 2, packs)
	}
}

func TestRivalsOnTwoNodesTakeNoMoreSeatsThanThereAre(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	clients := []*client.Client{open(t, client.Options{}, n.URL), open(t, client.Options{CacheSize: -1}, testnode.Start(t, n.Database).URL)}
	ctx := patient(t)
	var rivals sync.WaitGroup
	for i := range 16 {
		rivals.Go(func() {
			_, err := clients[i%2].Update(ctx, func(tx *client.Tx) error {
				taken := 0
				for _, err := range tx.List(ctx, client.Query{Prefix: "seats/"}) {
					if taken++; err != nil {
						return err
					}
				}
				if taken < 5 {
					tx.Put(tidemark.Key(fmt.Sprint("seats/", i)), []byte("x"))
				}
				return nil
			})
			same(t, "update", err, nil)
		})
	}
	rivals.Wait()
	usage, err := clients[0].Usage(ctx, client.Range{Prefix: "seats/"}, 0)
	must(t, err)
	same(t, "seats", usage, client.Usage{Keys: 5, Size: 5})
}
