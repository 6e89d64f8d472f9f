package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
)

func TestASnapshotListsAndLoadsManyKeysAsTheyWere(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.MaxKeys = 3 })
	c, ctx, large := open(t, client.Options{}, n.URL), patient(t), noise(300<<10)
	fill(t, c, "a", "b/1", "b/2")
	n.Put("large", large)
	n.Put("raw", "\xff")
	must(t, c.View(ctx, func(s *client.Snapshot) error {
		fill(t, c, "a2", "large")
		_, err := c.DeleteRange(ctx, client.Range{Prefix: "b/"}, tidemark.Annotation{})
		must(t, err)
		same(t, "then", shown(s.List(ctx, client.Query{Delimiter: "/", Values: true})), "a=a b/ large raw=\xff")
		same(t, "now", shown(c.Scan(ctx, client.Query{Delimiter: "/", Values: true, MaxSize: 2, Reverse: true, End: "raw"}, 0)), "large a2=a2 a=a")
		keys := []tidemark.Key{"large", "a2", "b/1", "a", "b/2", "a"}
		objects, err := s.LoadMany(ctx, keys...)
		must(t, err)
		revisions, err := s.Revisions(ctx, keys...)
		for i, want := range []string{large, "", "b/1", "a", "b/2", "a"} {
			same(t, string(keys[i]), string(objects[i].Value) == want && objects[i].Exists() == (want != "") && revisions[i].TID == objects[i].TID, true)
		}
		return err
	}))
}

func TestAListedValueThatWasAlteredIsAnError(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	r := newRelay(t, n)
	c := connect(t, client.Options{}, r.url)
	n.Put("k", "http://inner/")
	r.intercept.Store(new(func(w http.ResponseWriter, request *http.Request, node http.Handler) {
		reply := httptest.NewRecorder()
		node.ServeHTTP(reply, request)
		_, _ = w.Write(bytes.ReplaceAll(reply.Body.Bytes(), []byte("inner"), []byte("outer.example")))
	}))
	same(t, "listing", shown(c.Scan(patient(t), client.Query{Values: true}, 0)), "unavailable")
}

func TestWritesToAPrefixAreSeenAtOnceAndSurviveALostReply(t *testing.T) {
	t.Parallel()
	n, why := testnode.New(t), tidemark.Annotation{}
	for name, write := range map[string]func(c *client.Client, prefix string, first tidemark.TID) (client.Changed, error){
		"delete": func(c *client.Client, prefix string, _ tidemark.TID) (client.Changed, error) {
			return c.DeleteRange(patient(t), client.Range{Prefix: prefix}, why)
		},
		"revert": func(c *client.Client, prefix string, first tidemark.TID) (client.Changed, error) {
			return c.Revert(patient(t), prefix, first, false, why)
		},
		"commit": func(c *client.Client, prefix string, first tidemark.TID) (client.Changed, error) {
			tid, err := c.Commit(patient(t), client.Commit{DeletePrefixes: []string{prefix}, Ranges: map[client.Range]tidemark.TID{{Prefix: prefix}: first}})
			return client.Changed{TID: tid, Keys: 1}, err
		},
	} {
		r, key := newRelay(t, n), tidemark.Key(name+"/k")
		c := connect(t, client.Options{}, r.url)
		first, logged := fill(t, c, key), commits(t, n)
		must(t, c.Sync(patient(t)))
		r.stream.Set(testproxy.Hold)
		r.onReply.Store(new(func() error { return errors.New("lost") }))
		done, err := write(c, name+"/", first)
		must(t, err)
		same(t, name+" is told of", done.TID > first && done.Keys == 1, true)
		same(t, name+" commits once", commits(t, n), logged+1)
		same(t, name+" is seen", text(c.Load(patient(t), key)), "deleted")
	}
}

func TestWritesToAPrefixThatChangeNothingHaveNoTID(t *testing.T) {
	t.Parallel()
	c, ctx, why := open(t, client.Options{}, testnode.New(t).URL), patient(t), tidemark.Annotation{}
	tid := fill(t, c, "a/1")
	same(t, "delete", fmt.Sprint(c.DeleteRange(ctx, client.Range{Prefix: "a/", Start: "a/2"}, why)), "{0 0 []} <nil>")
	same(t, "dry run", fmt.Sprint(c.Revert(ctx, "a/", tid, true, why)), "{0 1 [{objects a/1 true <nil>}]} <nil>")
	same(t, "revert to no time", outcome(c.Revert(ctx, "a/", 0, false, why)), "invalid_request")
	same(t, "empty prefix", outcome(c.Commit(ctx, client.Commit{DeletePrefixes: []string{""}})), "invalid_request")
	same(t, "the key", text(c.Load(ctx, "a/1")), "a/1")
}

func TestEraseWipesTheClientsOwnCache(t *testing.T) {
	t.Parallel()
	n, ctx := testnode.New(t), patient(t)
	options := client.Options{Name: "c", CacheDir: t.TempDir(), CacheSize: 8 << 10}
	c := open(t, options, n.URL)
	first, err := c.Commit(ctx, client.Commit{Writes: []client.Write{{Key: "k", Value: []byte("hunter2")}}, Annotation: tidemark.Annotation{Meta: []byte(`{"a":1}`)}})
	must(t, err)
	// A hit in the older file is copied forward, so that both hold the value.
	for i := range 3 {
		_, err = c.Put(ctx, tidemark.Key(fmt.Sprint("filler", i)), []byte(strings.Repeat("x", 1500)))
		must(t, err)
	}
	fill(t, c, "k", "kept")
	must(t, c.Sync(ctx))
	same(t, "before", text(c.LoadBefore(ctx, "k", first+1)), "hunter2")
	holders := func() (holders int) {
		files, _ := filepath.Glob(filepath.Join(options.CacheDir, "*"))
		for _, file := range files {
			if data, _ := os.ReadFile(file); bytes.Contains(data, []byte("hunter2")) {
				holders++
			}
		}
		return holders
	}
	same(t, "files that hold it before", holders(), 2)
	same(t, "erase", fmt.Sprint(c.Erase(ctx, "k")), "1 <nil>")
	same(t, "files that hold it after", holders(), 0)
	same(t, "after", text(c.LoadBefore(ctx, "k", first+1)), "packed")
	same(t, "listed", shown(c.Scan(ctx, client.Query{Values: true}, first+1)), "k erased")
	for e, err := range c.History(ctx, "k") {
		must(t, err)
		same(t, "history", e.Erased && e.Meta == `{"a":1}`, e.TID == first)
	}
	must(t, c.Close())
	n.Stop()
	same(t, "what came after it in the files", text(open(t, options, n.URL).Load(ctx, "kept")), "kept")
}
