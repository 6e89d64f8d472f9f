// Package settings declares the flags of a node, once, for the command line and
// for the parts that obey them.
package settings

import (
	"strings"
	"time"

	"github.com/alecthomas/kong"
)

// Database says where the store is.
type Database struct {
	DatabaseURL string `group:"Database" placeholder:"URL" help:"PostgreSQL to use. Without it, a private one runs in the data folder."`
	DataDir     string `group:"Database" placeholder:"DIR" type:"path" help:"Folder of the private PostgreSQL (default: the user's data directory)."`
}

// Node is the configuration of a server.
type Node struct {
	Listen          string        `default:"127.0.0.1:8100" help:"Address to listen on."`
	Name            string        `default:"main" help:"The store's name, which clients give as --storage."`
	ReadOnly        bool          `help:"Refuse writes. The database may be a standby."`
	Retention       time.Duration `placeholder:"DURATION" help:"Pack history older than this (default: keep all)."`
	NodeCacheSize   Bytes         `default:"256MiB" help:"Memory for current revisions of objects."`
	ShutdownTimeout time.Duration `default:"20s" help:"How long requests may take to finish at shutdown."`
	PprofListen     string        `placeholder:"ADDRESS" help:"Serve Go profiles, with no access control, on this loopback address."`

	Database
	NoListen            bool          `group:"Database" help:"Poll for commits instead of using LISTEN. Behind a pooler a node does so by itself."`
	PollInterval        time.Duration `group:"Database" default:"250ms" help:"How often to look for commits whose notification was lost."`
	TransactionTimeout  time.Duration `group:"Database" default:"30s" help:"How long a prepared transaction holds its locks."`
	MaintenanceInterval time.Duration `group:"Database" default:"1m" help:"How often to collect unused blobs, apply --retention and resume a pack."`

	InvalidationQueueSize int           `group:"Invalidations" default:"100" help:"Replay this many transactions, however old."`
	InvalidationAge       time.Duration `group:"Invalidations" default:"168h" help:"Replay this far back, however many transactions; 0 is off."`
	HeartbeatInterval     time.Duration `group:"Invalidations" default:"10s" help:"How often a stream gets a bookmark."`

	CacheTimeout        time.Duration `group:"Resource caches" default:"720h" help:"Evict entries that were not used for this long."`
	CacheUpdateInterval time.Duration `group:"Resource caches" default:"24h" help:"Record the use of an entry at most this often."`
	CacheSweepInterval  time.Duration `group:"Resource caches" default:"1h" help:"How often to sweep."`
	CacheMaxSize        Bytes         `group:"Resource caches" default:"10GiB" help:"Evict the least recently used entries above this size; 0 is no limit."`
	CacheMaxEntrySize   Bytes         `group:"Resource caches" default:"16MiB" help:"Largest set of properties or child names."`
	CacheMemory         Bytes         `group:"Resource caches" default:"384MiB" help:"Memory for entries on this node, a third for each cache. A gateway takes up to a fifth more."`

	Gateway `group:"WebDAV"`
	Access  `group:"Access"`
	Limits  `group:"Limits"`
}

// Gateway says which WebDAV server to front.
type Gateway struct {
	Origin             string        `placeholder:"URL" help:"WebDAV server to serve, cached, at /dav/."`
	OriginAuth         string        `default:"node" placeholder:"MODE" help:"Whose credentials it is sent: node (the default), or passthrough for each caller's own."`
	OriginSecret       string        `placeholder:"TEXT" help:"With passthrough: a secret that all nodes share, so that a copy of the database cannot be used to guess passwords."`
	OriginUser         string        `placeholder:"NAME" help:"User for its Basic authentication."`
	OriginPassword     string        `placeholder:"TEXT" help:"Its password. The variable keeps it out of the process list."`
	OriginCA           string        `placeholder:"FILE" type:"path" help:"PEM authorities to trust for it."`
	OriginTTL          time.Duration `default:"60s" help:"How long entries are served without asking it."`
	OriginStaleIfError time.Duration `default:"24h" help:"How much longer they are served while it is down."`
	OriginTimeout      time.Duration `default:"60s" help:"How long it may stay silent."`
	OriginMaxRequests  int           `default:"32" help:"Most requests to it at a time, for each of three kinds: transfers, other writes and other reads."`
}

// Passthrough reports whether the origin is sent each caller's own credentials.
func (g Gateway) Passthrough() bool { return g.OriginAuth == "passthrough" }

// Access says who may connect, and how.
type Access struct {
	Auth          string   `placeholder:"MODE" help:"token, mtls or none. Unset means none on loopback, and is refused elsewhere."`
	JWTKeys       string   `placeholder:"FILE|URL" help:"With --auth token: also admit JWTs signed by a key of this JWKS, which is read again as it changes."`
	JWTIssuer     string   `placeholder:"TEXT" help:"The iss that a JWT must have."`
	JWTAudience   string   `placeholder:"TEXT" help:"The aud that a JWT must have."`
	TLSCert       string   `placeholder:"FILE" type:"path" help:"PEM certificate chain; reloaded when it changes."`
	TLSKey        string   `placeholder:"FILE" type:"path" help:"PEM private key."`
	TLSClientCA   string   `placeholder:"FILE" type:"path" help:"PEM authorities that sign client certificates."`
	TLSClientRole []string `placeholder:"NAME=ROLE[:PREFIX]" help:"Role of the client certificate with this common name; * for any."`
	AllowOrigin   []string `placeholder:"ORIGIN" help:"Web origin that may use the API (CORS), such as https://app.example."`
	AllowHost     []string `placeholder:"NAME" help:"With --auth none: a host name, besides localhost and IP addresses, that requests may be sent to."`
}

// JWTKeysAtURL reports whether --jwt-keys is to be fetched, and not a file.
func (a *Access) JWTKeysAtURL() bool { return strings.Contains(a.JWTKeys, "://") }

// Limits bound what one request, and all together, may take.
type Limits struct {
	MaxValueSize     Bytes         `default:"1GiB" help:"Largest value."`
	MaxRequestSize   Bytes         `default:"64MiB" help:"Largest JSON request."`
	MaxKeys          int           `default:"10000" help:"Most keys in a request, and under a lease."`
	MaxLeases        int           `default:"100000" help:"Most renewable leases in the store."`
	MaxNesting       int           `default:"100" help:"Deepest JSON."`
	MaxRequests      int           `default:"4096" help:"Most requests in progress."`
	MaxSubscribers   int           `default:"20000" help:"Most streams and long-polls."`
	MaxInflightBytes Bytes         `default:"512MiB" help:"Most memory for the bodies of requests in progress."`
	StallTimeout     time.Duration `default:"30s" help:"How long a peer may stop sending a request or reading a reply."`
}

// Defaults returns the settings of a node started with no flags.
func Defaults() *Node {
	node := new(Node)
	if err := kong.ApplyDefaults(node); err != nil {
		panic(err)
	}
	return node
}
