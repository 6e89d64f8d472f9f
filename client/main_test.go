package client_test

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func open(t testing.TB, options client.Options, servers ...string) *client.Client {
	t.Helper()
	options.Servers, options.Logger = servers, slog.New(slog.DiscardHandler)
	c, err := client.Open(t.Context(), options)
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return c
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// text gives a load's value, or its error's code.
func text(o client.Object, err error) string {
	if code, ok := errors.AsType[tidemark.Code](err); ok {
		return string(code)
	} else if err != nil {
		return err.Error()
	}
	return string(o.Value)
}

func proxied(t testing.TB, n *testnode.Node) *testproxy.Proxy {
	return testproxy.New(t, "tcp", strings.TrimPrefix(n.URL, "http://"))
}

// relay can hold back invalidations and replies separately.
type relay struct {
	url    string
	stream *testproxy.Proxy
	// onReply is run once, when the next reply is complete and before it is passed on. Its error loses the reply.
	onReply atomic.Pointer[func() error]
}

func newRelay(t *testing.T, n *testnode.Node) *relay {
	r := &relay{stream: proxied(t, n)}
	server := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(p *httputil.ProxyRequest) {
			to := &url.URL{Scheme: "http", Host: strings.TrimPrefix(n.URL, "http://")}
			if strings.HasSuffix(p.In.URL.Path, "/stream") {
				to.Host = r.stream.Address()
			}
			p.SetURL(to)
		},
		ModifyResponse: func(response *http.Response) error {
			if fn := r.onReply.Swap(nil); fn != nil {
				body, err := io.ReadAll(response.Body)
				response.Body = io.NopCloser(bytes.NewReader(body))
				return errors.Join(err, (*fn)())
			}
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
	})
	t.Cleanup(server.Close)
	r.url = server.URL
	return r
}
