package conformance

import (
	"context"
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// proxy stands between a client and its node, and treats each kind of traffic apart.
type proxy struct {
	url       string
	transport *http.Transport

	mu        sync.Mutex // guards the fields below, and those of lanes
	target    *url.URL
	noUpgrade bool
	// token, if set, replaces the client's.
	token string
	lanes map[string]*lane
	// changed is closed at each change.
	changed chan struct{}
}

// lane is one kind of traffic.
type lane struct {
	hold   *hold
	cut    bool
	tamper tamper
	// life ends what is under way.
	life context.Context
	end  context.CancelCauseFunc
	// begun counts requests. holding tells that something has been held since the last await.
	begun   int
	holding bool
}

// hold lets some more bytes of each stream pass, and no reply.
type hold struct{ after int }

var (
	allLanes = []string{"stream", "reads", "writes", "others"}
	// errEnded closes a stream as a proxy's idle timeout does, with no sign of a fault.
	errEnded = errors.New("ended")
)

func laneOf(r *http.Request) string {
	switch path := r.URL.Path; {
	case strings.HasSuffix(path, "/invalidations/stream") || r.URL.Query().Has("wait"):
		return "stream"
	case path == "/v1/load" || strings.HasPrefix(path, "/v1/objects") && r.Method == http.MethodGet:
		return "reads"
	case r.Method != http.MethodGet && path != "/v1/verify":
		return "writes"
	}
	return "others"
}

func newProxy(t *testing.T, target string) *proxy {
	p := &proxy{transport: &http.Transport{DisableCompression: true}, target: must(url.Parse(target)), lanes: map[string]*lane{}, changed: make(chan struct{})}
	for _, name := range allLanes {
		p.lanes[name] = new(lane)
		p.lanes[name].interrupt(nil)
	}
	server := httptest.NewServer(p)
	t.Cleanup(func() {
		p.obey("cut", []string{"all"})
		server.CloseClientConnections()
		server.Close()
		p.transport.CloseIdleConnections()
	})
	p.url = server.URL
	return p
}

func (l *lane) interrupt(cause error) {
	if l.end != nil {
		l.end(cause)
	}
	l.life, l.end = context.WithCancelCause(context.Background())
	l.holding = false
}

func (p *proxy) change(fn func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	fn()
	p.announce()
}

func (p *proxy) announce() {
	close(p.changed)
	p.changed = make(chan struct{})
}

// await waits for a condition, which is tested under the lock.
func (p *proxy) await(ctx context.Context, holds func() bool) error {
	for ctx.Err() == nil {
		p.mu.Lock()
		held, changed := holds(), p.changed
		p.mu.Unlock()
		if held {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

func (p *proxy) obey(verb string, args []string) {
	names := allLanes
	if len(args) > 0 && args[0] == "requests" {
		names = allLanes[1:]
	} else if len(args) > 0 && args[0] != "all" {
		names = args[:1]
	}
	p.change(func() {
		for _, name := range names {
			switch l := p.lanes[name]; verb {
			case "hold":
				if l.hold, l.holding = new(hold), false; len(args) > 1 {
					l.hold.after = must(strconv.Atoi(args[2]))
				}
			case "release":
				l.hold, l.cut = nil, false
			case "cut":
				l.cut = true
				l.interrupt(nil)
			case "end":
				l.cut = false
				l.interrupt(errEnded)
			case "tamper":
				l.tamper = newTamper(args[1], args[2:])
			case "mend":
				l.hold, l.cut, l.tamper = nil, false, nil
			}
		}
	})
}

// redirect sends what follows to a node, with a token.
func (p *proxy) redirect(target, token string) {
	p.change(func() {
		p.target, p.token = must(url.Parse(target)), token
		p.lanes["stream"].interrupt(nil)
	})
}

func (p *proxy) count(name string) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.lanes[name].begun
}

func (p *proxy) awaitHeld(name string) error {
	ctx, cancel := context.WithTimeoutCause(context.Background(), testnode.Patience, errors.New("nothing came to be held"))
	defer cancel()
	return p.await(ctx, func() (held bool) {
		held, p.lanes[name].holding = p.lanes[name].holding, false
		return held
	})
}

// pass waits until a lane's hold, which may be nil, allows some bytes through, and returns how many.
func (p *proxy) pass(ctx context.Context, l *lane, allowed func(*hold) int) (n int, err error) {
	var noted *hold
	err = p.await(ctx, func() bool {
		if n = allowed(l.hold); n == 0 && noted != l.hold && ctx.Err() == nil {
			noted, l.holding = l.hold, true
			p.announce()
		}
		return n > 0
	})
	return n, err
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	name := laneOf(r)
	p.mu.Lock()
	l, target := p.lanes[name], p.target
	l.begun++
	now := *l
	if p.token != "" {
		r.Header.Set("Authorization", "Bearer "+p.token)
	}
	if p.noUpgrade {
		r.Header.Del("Upgrade")
		r.Header.Del("Connection")
	}
	p.mu.Unlock()
	if now.cut {
		panic(http.ErrAbortHandler)
	}
	// Derived from the lane's life, so that nothing passes once a cut has returned.
	ctx, cancel := context.WithCancel(now.life)
	defer cancel()
	defer context.AfterFunc(r.Context(), cancel)()
	ctx = context.WithValue(ctx, http.ServerContextKey, r.Context().Value(http.ServerContextKey))

	var node http.Handler = &httputil.ReverseProxy{
		Rewrite: func(out *httputil.ProxyRequest) { out.SetURL(target) }, Transport: p.transport, ErrorLog: log.New(io.Discard, "", 0),
		ErrorHandler: func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) },
		ModifyResponse: func(response *http.Response) (err error) {
			if name == "stream" {
				response.Body = &gate{ReadCloser: response.Body, ctx: ctx, proxy: p, lane: l}
				return nil
			}
			_, err = p.pass(ctx, l, func(h *hold) int {
				if h != nil {
					return 0
				}
				return 1
			})
			return err
		},
	}
	if now.tamper != nil {
		now.tamper(w, r.WithContext(ctx), node)
	} else {
		node.ServeHTTP(w, r.WithContext(ctx))
	}
}

// gate is what a node sends on a stream, as far as the proxy lets it through.
type gate struct {
	io.ReadCloser
	ctx     context.Context
	proxy   *proxy
	lane    *lane
	pending []byte
	// passed counts the bytes let through under a hold.
	under  *hold
	passed int
}

func (g *gate) Read(buffer []byte) (n int, err error) {
	if len(g.pending) == 0 {
		n, err = g.ReadCloser.Read(buffer)
		g.pending = slices.Clone(buffer[:n])
	}
	if len(g.pending) > 0 {
		n, err = g.proxy.pass(g.ctx, g.lane, func(h *hold) int {
			if h != g.under {
				g.under, g.passed = h, 0
			}
			if h == nil {
				return len(g.pending)
			}
			return min(len(g.pending), h.after-g.passed)
		})
		n = copy(buffer, g.pending[:n])
		g.pending, g.passed = g.pending[n:], g.passed+n
	}
	if err != nil && errors.Is(context.Cause(g.ctx), errEnded) {
		err = io.EOF
	}
	return n, err
}

// Write carries what the client sends on a websocket.
func (g *gate) Write(data []byte) (int, error) { return g.ReadCloser.(io.Writer).Write(data) }
