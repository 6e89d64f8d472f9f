package conformance

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func TestCasesCatchANaiveClient(t *testing.T) {
	// The first shows that it is a working client, which fails the others for their own reasons.
	wrong := map[string]string{
		"another client's write is seen after a sync":              "",
		"an invalidation overtakes its reply":                      `"load a => 2": got "1"`,
		"an invalidation overtakes the reply that a key is absent": `"load a => 1": got "absent"`,
		"own writes are seen before their invalidations":           `"load a => 2": got "1"`,
		"what was missed in an outage is never passed off":         `"sync; load a => 2": got "1"`,
		"a restore while the client is connected":                  `"sync; load a => 1": got "lost"`,
		"an update whose reply is lost commits once":               `"revisions a => 2": got "3"`,
		"an update runs again if what it read has changed":         `"finish => 2x": got "1x"`,
		"a proxy's login page is no answer":                        `got "<p>Sign in"`,
		"a proxy's page for not found is no absence":               `got "absent"`,
		"a reply that ends early is no value":                      `got "x*150000"`,
		"keys keep their slashes behind a proxy that merges them":  `got "plain"`,
		"a reply from a proxy's cache is not current after a sync": `got "1"`,
		"a stream that breaks in a snapshot leaves the old state":  `got "stale a=2 b=2 z=1`,
	}
	cases := slices.DeleteFunc(scenarios(t), func(c scenario) bool { _, listed := wrong[c.Name]; return !listed })
	if len(cases) != len(wrong) {
		t.Fatalf("only %d of the %d cases exist", len(cases), len(wrong))
	}
	newStores(t, 1).each(t, cases, func(t *testing.T, c scenario, p *play) {
		err := p.run(c, &naive{cache: map[string]answer{}, mirror: map[string]string{}})
		if want := wrong[c.Name]; (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a failure with %q", err, want)
		}
	})
}

// naive is the cache that one writes first: it keeps any reply, drops the keys that it hears of, and subscribes again from now.
type naive struct {
	server, token string
	life          context.Context
	close         context.CancelFunc

	mu     sync.Mutex // guards the fields below
	cache  map[string]answer
	cursor tidemark.TID
	mirror map[string]string
	// mirroring tells that the mirror's stream has caught up.
	mirroring bool
}

func (n *naive) do(c command) (got answer) {
	switch c.Op {
	case "connect":
		n.server, n.token = c.Servers[0], c.Token
		n.life, n.close = context.WithCancel(context.Background())
		go n.follow("", n.invalidate)
		n.await(func() bool { return n.cursor != 0 })
		return n.do(command{Op: "sync"})
	case "load":
		return n.load(c.Key)
	case "sync":
		var status tidemark.Status
		_, body := n.request(http.MethodGet, "/v1/status", "")
		_ = json.Unmarshal([]byte(body), &status)
		n.await(func() bool { return n.cursor >= status.LastTID })
	case "append":
		c.Value = n.load(c.Key).Found[0][1] + c.Value
		got.Found = [][2]string{{c.Key, c.Value}}
		fallthrough
	case "put":
		n.request(http.MethodPut, testnode.Object(c.Key), c.Value)
	case "mirror":
		go n.follow("snapshot=true&values=true&prefix="+url.QueryEscape(c.Key), n.replicate)
		n.await(func() bool { return n.mirroring })
	case "look":
		n.mu.Lock()
		defer n.mu.Unlock()
		for _, key := range slices.Sorted(maps.Keys(n.mirror)) {
			got.Found = append(got.Found, [2]string{key, n.mirror[key]})
		}
		got.Stale = !n.mirroring
	case "close":
		n.close()
	}
	return got
}

func (n *naive) await(holds func() bool) {
	for held := false; !held && n.life.Err() == nil; time.Sleep(time.Millisecond) {
		n.mu.Lock()
		held = holds()
		n.mu.Unlock()
	}
}

func (n *naive) load(key string) answer {
	n.mu.Lock()
	got, hit := n.cache[key]
	n.mu.Unlock()
	if !hit {
		if status, body := n.request(http.MethodGet, testnode.Object(key), ""); status == http.StatusOK {
			got.Found = [][2]string{{key, body}}
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		n.cache[key] = got
	}
	return got
}

func (n *naive) send(method, path, body string) (*http.Response, error) {
	request := must(http.NewRequestWithContext(n.life, method, n.server+path, strings.NewReader(body)))
	request.Header.Set("Authorization", "Bearer "+n.token)
	return http.DefaultClient.Do(request)
}

func (n *naive) request(method, path, body string) (int, string) {
	for ; n.life.Err() == nil; time.Sleep(10 * time.Millisecond) {
		if response, err := n.send(method, path, body); err == nil {
			text, _ := io.ReadAll(response.Body)
			_ = response.Body.Close()
			return response.StatusCode, string(text)
		}
	}
	return 0, ""
}

// follow hands on each message of one stream after another, and an empty one in between.
func (n *naive) follow(query string, take func(wire.Message)) {
	for ; n.life.Err() == nil; time.Sleep(10 * time.Millisecond) {
		response, err := n.send(http.MethodGet, "/v1/invalidations/stream?"+query, "")
		if err != nil {
			continue
		}
		for lines, more := bufio.NewScanner(response.Body), true; more; {
			var m wire.Message
			more = lines.Scan()
			if data, isData := strings.CutPrefix(lines.Text(), "data: "); !more || isData && json.Unmarshal([]byte(data), &m) == nil {
				n.mu.Lock()
				take(m)
				n.mu.Unlock()
			}
		}
		_ = response.Body.Close()
	}
}

func (n *naive) invalidate(m wire.Message) {
	if m.TID != nil {
		n.cursor = *m.TID
	}
	for _, t := range m.Transactions {
		for _, change := range t.Changes {
			delete(n.cache, string(change.Key))
		}
		n.cursor = t.TID
	}
}

func (n *naive) replicate(m wire.Message) {
	n.mirroring = m.Type == wire.TypeBookmark || m.Type == wire.TypeInvalidate
	for _, o := range m.Objects {
		n.mirror[string(o.Key)] = string(o.Value())
	}
	for _, t := range m.Transactions {
		for _, change := range t.Changes {
			n.mirror[string(change.Key)] = string(change.Value())
		}
	}
}
