package settings

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strings"
)

// Check refuses settings that contradict each other, or would leave a store open by accident.
func (n *Node) Check() error {
	for flag, value := range map[string]int64{
		"max-value-size": int64(n.MaxValueSize), "max-request-size": int64(n.MaxRequestSize), "max-keys": int64(n.MaxKeys),
		"max-nesting": int64(n.MaxNesting), "max-requests": int64(n.MaxRequests), "max-subscribers": int64(n.MaxSubscribers),
		"max-leases": int64(n.MaxLeases), "stall-timeout": int64(n.StallTimeout), "heartbeat-interval": int64(n.HeartbeatInterval), "poll-interval": int64(n.PollInterval),
		"transaction-timeout": int64(n.TransactionTimeout), "maintenance-interval": int64(n.MaintenanceInterval),
		"cache-timeout": int64(n.CacheTimeout), "cache-sweep-interval": int64(n.CacheSweepInterval),
		"origin-timeout": int64(n.OriginTimeout), "origin-max-requests": int64(n.OriginMaxRequests),
	} {
		if value <= 0 {
			return fmt.Errorf("--%s must be greater than zero", flag)
		}
	}
	switch _, _, err := net.SplitHostPort(n.Listen); {
	case err != nil:
		return fmt.Errorf("--listen %q is not an address like 127.0.0.1:8100", n.Listen)
	case n.InvalidationQueueSize < 0:
		return errors.New("--invalidation-queue-size must not be negative")
	case n.OriginAuth != "node" && !n.Passthrough():
		return fmt.Errorf("--origin-auth is %q: use node or passthrough", n.OriginAuth)
	case n.Passthrough() && n.Origin == "":
		return errors.New("--origin-auth=passthrough needs --origin")
	case n.OriginSecret != "" && !n.Passthrough():
		return errors.New("--origin-secret needs --origin-auth=passthrough")
	case n.ReadOnly && n.Retention > 0:
		return errors.New("--retention packs the store, which a --read-only node cannot do")
	case n.PprofListen != "" && !isLoopback(n.PprofListen):
		return errors.New("--pprof-listen must be a loopback address, since profiles have no access control")
	case n.Auth == "" && !isLoopback(n.Listen):
		return fmt.Errorf("refusing to listen on %s with no access control: choose --auth token, --auth mtls, "+
			"or --auth none if the network is trusted", n.Listen)
	}
	return n.check()
}

func (a *Access) check() error {
	switch {
	case a.Auth != "" && a.Auth != "none" && a.Auth != "token" && a.Auth != "mtls":
		return fmt.Errorf("--auth is %q: use token, mtls or none", a.Auth)
	case (a.TLSCert == "") != (a.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together")
	case a.TLSClientCA != "" && a.TLSCert == "":
		return errors.New("--tls-client-ca needs --tls-cert and --tls-key")
	case a.Auth == "mtls" && a.TLSClientCA == "":
		return errors.New("--auth mtls needs --tls-client-ca")
	case a.Auth != "mtls" && len(a.TLSClientRole) > 0:
		return errors.New("--tls-client-role needs --auth mtls")
	case a.JWTKeys == "" && a.JWTIssuer+a.JWTAudience != "":
		return errors.New("--jwt-issuer and --jwt-audience need --jwt-keys")
	case a.JWTKeys != "" && a.Auth != "token":
		return errors.New("--jwt-keys needs --auth token")
	case a.JWTKeys != "" && (a.JWTIssuer == "" || a.JWTAudience == ""):
		return errors.New("--jwt-keys needs --jwt-issuer and --jwt-audience, or tokens meant for other services would be admitted")
	}
	if u, err := url.Parse(a.JWTKeys); a.JWTKeysAtURL() && (err != nil || u.Hostname() == "" || u.Scheme != "https" && u.Scheme != "http") {
		return errors.New("--jwt-keys is neither a file's path nor a URL like https://issuer.example/jwks.json")
	}
	for _, origin := range a.AllowOrigin {
		u, err := url.Parse(strings.TrimSuffix(origin, "/"))
		if origin != "*" && (err != nil || u.Host == "" || u.Path != "") {
			return fmt.Errorf("--allow-origin %q is not an origin like https://app.example, nor *", origin)
		}
	}
	return nil
}

func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}
