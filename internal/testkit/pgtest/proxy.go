package pgtest

import (
	"net/url"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
)

// Proxied returns a proxy in front of a database, and the URL that goes through it.
func Proxied(t testing.TB, database string) (*testproxy.Proxy, string) {
	t.Helper()
	config, err := pgconn.ParseConfig(database)
	if err != nil {
		t.Fatal(err)
	}
	network, address := pgconn.NetworkAddress(config.Host, config.Port)
	proxy := testproxy.New(t, network, address)
	through := url.URL{Scheme: "postgres", User: url.UserPassword(config.User, config.Password), Host: proxy.Address(), Path: config.Database}
	return proxy, through.String()
}
