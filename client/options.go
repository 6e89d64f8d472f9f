package client

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/tidemark-db/tidemark"
)

// Options configure a client. The zero value suits a local server.
type Options struct {
	// Servers are the nodes of one store, as URLs or host:port; 127.0.0.1:8100 if empty.
	Servers []string
	// Storage must be the server's --name; "main" if empty.
	Storage string
	Token   string
	// TLS holds authorities to trust and a client certificate, for https servers.
	TLS *tls.Config
	// ReadOnlyFallback accepts a read-only node, which may lag, until a writable one is found.
	// What is loaded meanwhile is [Object.Stale], but never older than the client's own writes.
	ReadOnlyFallback bool

	// Name makes the cache persist; $TIDEMARK_CLIENT if empty. One process at a time can use a name.
	Name string
	// CacheDir holds a persistent cache; if empty, $TIDEMARK_HOME/var or else the working folder.
	CacheDir string
	// CacheSize is the size of the two files together; 20 MB if zero. Values above
	// a quarter of it are not cached. Negative turns the cache off, which makes every load linearizable.
	CacheSize int64
	// MemorySize bounds the values also kept in memory; 8 MiB if zero.
	MemorySize int64
	// ShareValues spares each hit a copy, and in return no [Object.Value] may be modified.
	ShareValues bool
	// DiscardInsteadOfVerify empties the cache when a replay is refused: quicker to connect, slower afterwards.
	DiscardInsteadOfVerify bool
	// Prefixes, if any, are the only keys to cache and to hear of; at most 255. Others are loaded from a server each time.
	Prefixes []string
	// MirrorSize bounds each [Mirror]: its keys and values, and 160 bytes for each key; 256 MiB if zero.
	MirrorSize int64
	// MaxStaleness marks hits and mirrors Stale unless a server has confirmed them within that time. The client
	// asks three times as often, so allow several round trips. If zero, a stream is trusted until it misses two heartbeats.
	MaxStaleness time.Duration

	// Timeout is how long a call waits out an outage or, if a second or more, a silent server; 30 s if zero.
	// It does not limit a transfer that moves, nor a write, listing, usage or pack while the server answers others.
	Timeout time.Duration
	// OnState is told of each change of state, in order. It must not block or call the client.
	OnState func(State)
	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

func (o Options) withDefaults() Options {
	if len(o.Servers) == 0 {
		o.Servers = []string{"127.0.0.1:8100"}
	}
	o.Storage, o.Name, o.Token = cmp.Or(o.Storage, "main"), cmp.Or(o.Name, os.Getenv("TIDEMARK_CLIENT")), strings.TrimSpace(o.Token)
	if home := os.Getenv("TIDEMARK_HOME"); o.CacheDir == "" && home != "" {
		o.CacheDir = filepath.Join(home, "var")
	}
	o.CacheSize, o.MemorySize = cmp.Or(o.CacheSize, 20_000_000), cmp.Or(o.MemorySize, 8<<20)
	o.MirrorSize, o.Prefixes = cmp.Or(o.MirrorSize, 256<<20), slices.Clone(o.Prefixes)
	o.Timeout, o.Logger = cmp.Or(o.Timeout, 30*time.Second), cmp.Or(o.Logger, slog.Default())
	return o
}

// mostPrefixes leaves one of a stream's 256 for locks.
const mostPrefixes = 255

func (o Options) validate() error {
	switch {
	case o.MirrorSize < 0 || o.MaxStaleness < 0:
		return errors.New("neither MirrorSize nor MaxStaleness can be negative")
	case o.MaxStaleness > 0 && o.MaxStaleness < 10*time.Millisecond:
		return fmt.Errorf("a MaxStaleness of %s is too short to confirm: give at least 10ms", o.MaxStaleness)
	case len(o.Prefixes) > mostPrefixes:
		return fmt.Errorf("there are %d Prefixes: the limit is %d", len(o.Prefixes), mostPrefixes)
	}
	for _, prefix := range o.Prefixes {
		if len(prefix) > longestKey || !utf8.ValidString(prefix) || strings.ContainsFunc(prefix, unicode.IsControl) {
			return tidemark.ErrInvalidKey.Errorf("no key can begin with the prefix %.40q", prefix)
		}
	}
	return nil
}

func (o Options) servers() (servers []*url.URL, err error) {
	for i, address := range o.Servers {
		if address = strings.TrimRight(strings.TrimSpace(address), "/"); !strings.Contains(address, "://") && o.TLS != nil {
			address = "https://" + address
		} else if !strings.Contains(address, "://") {
			address = "http://" + address
		}
		u, err := url.Parse(address)
		if err != nil || u.Hostname() == "" || u.User != nil || u.Scheme != "http" && u.Scheme != "https" {
			return nil, fmt.Errorf("server %d is not an address like http://127.0.0.1:8100", i+1)
		}
		servers = append(servers, u)
	}
	return servers, nil
}

// cacheBase returns the cache files' path without "-0.zec", or "" for temporary ones.
func (o Options) cacheBase() (string, error) {
	if o.Name == "" || o.CacheSize < 0 {
		return "", nil
	}
	if strings.ContainsAny(o.Storage+o.Name, `/\`) {
		return "", fmt.Errorf("storage %q and client name %q go into a file name, so they cannot hold a slash", o.Storage, o.Name)
	}
	return filepath.Join(o.CacheDir, "c"+o.Storage+"-"+o.Name), nil
}

// anyone is the holder of a cache that is used without credentials.
const anyone = "anyone"

// holder names the credentials in the cache's files, without giving them away.
func (o Options) holder() string {
	credentials := []byte(o.Token)
	if o.TLS != nil && len(o.TLS.Certificates) > 0 && o.TLS.Certificates[0].Leaf != nil {
		credentials = append(credentials, o.TLS.Certificates[0].Leaf.RawSubject...)
	}
	if len(credentials) == 0 {
		return anyone
	}
	digest := sha256.Sum256(credentials)
	return string(digest[:16])
}
