package integration_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// replica follows the manual's one rule.
type replica struct {
	t               *testing.T
	state, gathered map[string]string
	cursor          string
	snapshots       int
}

func shown(c *tidemark.Content) string {
	switch value := c.Value(); {
	case c.Erased:
		return "(erased)"
	case value == nil:
		return fmt.Sprintf("(%d bytes)", c.Size)
	default:
		return string(value)
	}
}

func (r *replica) connect(c testnode.Client, query string) *testnode.Stream {
	r.gathered = map[string]string{}
	s := c.Subscribe("values=true&snapshot=true&" + query + r.cursor)
	s.Conn.SetReadLimit(-1)
	return s
}

func (r *replica) apply(s *testnode.Stream, m wire.Message) {
	equal(r.t, "a reset", m.Type == wire.TypeReset, false)
	for _, o := range m.Objects {
		equal(r.t, "a key comes twice", r.gathered[string(o.Key)], "")
		r.gathered[string(o.Key)] = shown(&o.Content)
	}
	if m.Type == wire.TypeSnapshot && m.More {
		return
	} else if m.Type == wire.TypeSnapshot {
		r.state, r.gathered, r.snapshots = r.gathered, map[string]string{}, r.snapshots+1
	}
	for _, t := range m.Transactions {
		for _, change := range t.Changes {
			if delete(r.state, string(change.Key)); !change.Deleted {
				r.state[string(change.Key)] = shown(change.Content)
			}
		}
	}
	r.cursor = fmt.Sprint("&store_id=", s.Hello.StoreID, "&since=", s.Cursor)
}

// reach reads until the stream is at or past a tid, and reports false if it ends before.
func (r *replica) reach(s *testnode.Stream, tid tidemark.TID) bool {
	for {
		m, err := s.Read()
		if err != nil {
			return false
		}
		if r.apply(s, m); s.Cursor >= tid && !m.More {
			return true
		}
	}
}

func TestStreamGivesASnapshotAndThenChangesWithTheirValues(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, withTokens, fastHeartbeat)
	c := a.As(a.NewToken(auth.Admin, ""))
	values := map[string]string{
		"p/text": "é\n\"\x00\u2028", "p/bytes": "\xff\x00", "p/empty": "", "p/blob": noise(300 << 10), "p/large": strings.Repeat("é", 600<<10), "exact": "x",
	}
	for _, key := range []string{"p/gone", "exact/longer", "other", "o"} {
		c.Put(key, "x")
	}
	c.Do("DELETE", "/v1/objects/p/gone", "").Want(200)
	writeAll := func() (last tidemark.TID) {
		for key, value := range values {
			last = c.Put(key, value)
		}
		return last
	}
	last := writeAll()
	small := maps.Clone(values)
	small["p/blob"], small["p/large"] = "(307200 bytes)", "(1228800 bytes)"
	for query, want := range map[string]map[string]string{"": small, "&max_size=2000000": values} {
		r := &replica{t: t}
		s := r.connect(b.As(c.Token), "prefix=p/&prefix=p/t&key=exact&key=p/text&key=none"+query)
		r.reach(s, last)
		equal(t, "the snapshot", r.state, want)
		c.Put("exact/longer", "y")
		clear(r.state)
		last = writeAll()
		r.reach(s, last)
		equal(t, "the changes", r.state, want)
		equal(t, "snapshots", r.snapshots, 1)
	}

	narrow := b.As(a.NewToken(auth.Read, "exact"))
	plain := narrow.Subscribe("snapshot=true")
	first := plain.Next()
	for first.More {
		next := plain.Next()
		first.Objects, first.More = append(first.Objects, next.Objects...), next.More
	}
	equal(t, "a token's snapshot, without values", toJSON(first.Objects[1]),
		fmt.Sprintf(`{"key":"exact/longer","tid":%d,"size":1,"content_type":"application/octet-stream"}`, first.Objects[1].TID))
	equal(t, "its keys", len(first.Objects), 2)
	narrow.Get(streamPath+"?key=other").WantError(403, tidemark.ErrForbidden)
	for query, mention := range map[string]string{
		streamPath + "?values=true&space=bodies": "objects", streamPath + "?snapshot=true&space=objects&space=bodies": "objects", streamPath + "?snapshot=1": "neither",
		streamPath + "?max_size=5": "values=true", "/v1/invalidations?since=0&snapshot=true": "unknown", streamPath + "?" + strings.Repeat("key=k&", 257): "limit",
	} {
		c.Get(query).WantError(400, tidemark.ErrInvalidRequest, mention)
	}
}

func TestSnapshotsOfAnyHistoryEqualTheListingInBoundedMessages(t *testing.T) {
	t.Parallel()
	n, rng := testnode.New(t), rand.New(rand.NewPCG(19, 0))
	commits := make([]string, 3000)
	for i := range commits {
		key := fmt.Sprint("k", rng.IntN([]int{1, 30, 900}[i%3]))
		if commits[i] = fmt.Sprintf(`{"writes":[{"key":%q,"text":"%d%s"}]}`, key, i, strings.Repeat("x", rng.IntN(4000))); rng.IntN(5) == 0 {
			commits[i] = fmt.Sprintf(`{"writes":[{"key":%q,"delete":true}]}`, key)
		}
	}
	n.Post("/v1/commits?_lenient", `{"commits":[`+strings.Join(commits, ",")+`]}`).Want(200)
	last, want := lastTID(n), map[string]string{}
	for _, page := range listPages(n.Client, "values=true", func() {}) {
		for _, o := range page.Objects {
			want[string(o.Key)] = *o.Text
		}
	}
	for _, cursor := range []string{"", "&since=0"} {
		r := &replica{t: t, state: map[string]string{}, cursor: cursor}
		s := r.connect(n.Client, "")
		s.Conn.SetReadLimit(32 << 10)
		// These come too late for the snapshot, whenever it is read.
		late := n.Put("k1", "late")
		equal(t, "it arrives", r.reach(s, last), true)
		if s.Cursor == last {
			equal(t, "the state", r.state, want)
			r.reach(s, late)
		}
		want["k1"], last = "late", late
		equal(t, "the state after one more", r.state, want)
	}
}

func TestOnlyTheLastEventOfASnapshotHasAnID(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.MaxSubscribers = 1 })
	last := n.Post("/v1/commit", manyWrites("k", 1000)).TID()
	brief := []string{wire.HeaderBrief, "1", "Accept", "text/event-stream"}
	for _, from := range []string{"", "&since=7"} {
		body := n.Get(streamPath+"?snapshot=true&values=true"+from, brief...).Want(200).Body
		wantMatch(t, "the events", body, fmt.Sprintf(`^data: {"type":"hello".*\n\n(data: {"type":"snapshot","tid":%d,"more":true,.*\n\n)+`+
			`id: %[1]d\ndata: {"type":"snapshot","tid":%[1]d,"more":false,.*"key":"k00999".*\n\nid: %[1]d\ndata: {"type":"bookmark".*\n\n$`, last))
	}
	wantMatch(t, "an empty one", n.Get(streamPath+"?snapshot=true&prefix=none", brief...).Body, `"more":false,"objects":\[\]}\n`)
	n.Subscribe("")
	wantMatch(t, "an EventSource that is refused gets no cursor", firstEvent(t, n.URL+streamPath+"?snapshot=true", http.Header{"Accept": {"text/event-stream"}}), `^retry: \d+\n: {.*}\n$`)
}

func TestReplicaIsRightAfterAPackOrARewindAndThroughOneDuringItsSnapshot(t *testing.T) {
	t.Parallel()
	n, r := testnode.New(t), &replica{t: t}
	n.Put("a", "1")
	kept := n.Put("b", "1")
	s := r.connect(n.Client, "")
	r.reach(s, n.Put("lost", "1"))
	pgtest.LoseHistory(t, n.Database, kept)
	r.reach(s, n.Put("a", "2"))
	equal(t, "after a rewind, on the same stream", r.state, map[string]string{"a": "2", "b": "1"})

	_ = s.Conn.CloseNow()
	n.Do("DELETE", "/v1/objects/b", "").Want(200)
	// More than a connection's buffers hold.
	for i := range 150 {
		n.Put(fmt.Sprint("large/", i), noise(60<<10))
	}
	packAll(n.Client)
	s = r.connect(n.Client, "")
	r.apply(s, s.Next())
	n.Do("DELETE", "/v1/objects/a", "").Want(200)
	deletePrefix(n.Client, "large/")
	last := n.Put("c", "1")
	packAll(n.Client)
	for !r.reach(s, last) {
		equal(t, "the old state is whole", r.state, map[string]string{"a": "2", "b": "1"})
		s = r.connect(n.Client, "")
	}
	equal(t, "at last", r.state, map[string]string{"c": "1"})
}

func TestReplayAndLogHaveValuesInBoundedPagesButNoneThatIsErased(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	first := a.Do("PUT", "/v1/objects/k?user=ada&ttl=1h", "secret").TID()
	want := []string{"secret"}
	for range 7 {
		want = append(want, strings.Repeat("v", 900<<10))
		a.Put("k", want[len(want)-1])
	}
	replayed := func() (got []string, pages int) {
		for page := (wire.Replay{More: true}); page.More; pages++ {
			page = testnode.Decode[wire.Replay](b.Get(since(page.LastTID) + "&key=k&values=true&max_size=1000000"))
			for _, t := range page.Transactions {
				got = append(got, shown(t.Changes[0].Content))
			}
		}
		return got, pages
	}
	got, pages := replayed()
	equal(t, "the replay", got, want)
	equal(t, "its pages", pages, 2)

	got = nil
	for cursor := ""; len(got) == 0 || cursor != "&cursor="; {
		page := testnode.Decode[wire.Log](b.Get("/v1/transactions?values=true&max_size=1000000" + cursor))
		for _, entry := range page.Transactions {
			got = append(got, shown(entry.Changes[0].Content))
			equal(t, "what the first entry says", entry.TID != first || entry.User == "ada" && entry.Changes[0].Lease != "", true)
		}
		cursor = "&cursor=" + page.NextCursor
	}
	slices.Reverse(got)
	equal(t, "the log", got, want)

	erase(a.Client, "k")
	got, _ = replayed()
	equal(t, "after an erase on another node", got[0], "(erased)")

	both := a.Post("/v1/commit", `{"writes":[{"key":"stays","text":"x"},{"key":"k","text":"y"}]}`).TID()
	a.Put("k", "z")
	packAll(a.Client)
	wantMatch(t, "an entry that outlives a value", b.Get(fmt.Sprint("/v1/transactions?values=true&limit=1&before=", both+1)).Body,
		`"text":"x"},{"space":"objects","key":"k","deleted":false,"packed":true}`)
}

func TestSlowSubscriberGetsNoValueThatWasErasedNorAnyAfterItsTokenHasEnded(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, withTokens)
	admin, secret := a.As(a.NewToken(auth.Admin, "")), a.NewToken(auth.Read, "")
	// More than a connection's buffers hold.
	var large tidemark.TID
	for range 12 {
		large = admin.Put("large", strings.Repeat("v", 1<<20))
	}
	last := admin.Put("k", "hunter2")
	follow := func(token string, since tidemark.TID) (*replica, *testnode.Stream) {
		r := &replica{t: t, state: map[string]string{}, cursor: fmt.Sprintf("&since=%d", since)}
		return r, r.connect(b.As(token), "max_size=2000000")
	}
	slow, stalled := follow(admin.Token, 0)
	revoked, cut := follow(secret, 0)
	fast, s := follow(admin.Token, large)
	fast.reach(s, last)
	admin.Put("k", "x")
	erase(admin, "k")
	slow.reach(stalled, last)
	equal(t, "what the slow one got", slow.state["k"] == "hunter2", false)

	token(t, a, "revoke", auth.TokenID(secret))
	testnode.Eventually(t, "the node knows", func() bool { return b.As(secret).Get("/v1/status").Status == 401 })
	equal(t, "the revoked one reads on to the end", revoked.reach(cut, last), false)
}

func TestSubscribersShareOneReadOfEachValue(t *testing.T) {
	t.Parallel()
	cost := func(subscribers int) int {
		return rowsRead(t, emptyStore(t), "revisions", func(n *testnode.Node) {
			last := n.Post("/v1/commit", manyWrites("k", 300)).TID()
			replicas, streams := make([]*replica, subscribers), make([]*testnode.Stream, subscribers)
			for i := range replicas {
				// Each finds the log longer, and half of them replay.
				n.Do("PUT", "/v1/cache/bodies/unrelated?etag="+fmt.Sprint(i), "").Want(200)
				if replicas[i] = (&replica{t: t, state: map[string]string{}}); i%2 == 1 {
					replicas[i].cursor = "&since=0"
				}
				streams[i] = replicas[i].connect(n.Client, "prefix=k")
			}
			for range 3 {
				var reading sync.WaitGroup
				for i, r := range replicas {
					reading.Go(func() { r.reach(streams[i], last) })
				}
				reading.Wait()
				last = n.Post("/v1/commit", manyWrites("k", 100)).TID()
			}
			for _, s := range streams {
				_ = s.Conn.CloseNow()
			}
		})
	}
	atMost(t, "rows read for twenty subscribers", cost(20), 3*cost(2))
}
