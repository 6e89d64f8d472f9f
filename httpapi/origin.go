package httpapi

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
)

const exposedHeaders = "ETag, Tidemark-Tid, Tidemark-Next-Tid, Tidemark-As-Of, Tidemark-Key, Tidemark-Size, Tidemark-Lease, Content-Range, Location, Retry-After, Cache-Status, Age, X-Request-Id"

// checkOrigin keeps foreign web pages from reading or writing through a visitor's
// browser. It answers CORS preflights itself.
func (a *API) checkOrigin(x *exchange, role auth.Role) (answered bool, err error) {
	r, access := x.request, &a.config.Settings.Access
	// Without credentials, only the Host header gives away a page whose name was rebound to this address.
	if a.config.Authenticate == nil && role != auth.Anyone && !isOwnHost(r.Host, access.AllowHost) {
		return false, tidemark.ErrForbidden.Errorf("host %.100q is not known to this server: use its IP address, or start it with --allow-host. "+
			"A proxy must pass on the client's Host header", r.Host)
	}
	origin, site := r.Header.Get("Origin"), r.Header.Get("Sec-Fetch-Site")
	if origin == "" {
		// Images, scripts and frames are fetched with no Origin. Following a link is harmless.
		if (site == "cross-site" || site == "same-site") && r.Header.Get("Sec-Fetch-Dest") != "document" {
			return false, tidemark.ErrForbidden.Errorf("other sites may not embed this server's content")
		}
		return false, nil
	}
	// Over plain HTTP, browsers send Sec-Fetch-Site only to localhost.
	if site == "same-origin" || site == "" && a.isOwnOrigin(r, origin) {
		return false, nil
	}
	if !slices.ContainsFunc(access.AllowOrigin, func(allowed string) bool {
		return allowed == "*" || strings.EqualFold(strings.TrimSuffix(allowed, "/"), origin)
	}) {
		// Browsers send Origin for a module script, so behind a proxy that hides Host the console could not even say what is wrong.
		if role == auth.Anyone && strings.HasPrefix(r.URL.Path, "/console/") {
			return false, nil
		}
		return false, errForeignPage(r, origin, site)
	}
	header := x.Header()
	header.Set("Access-Control-Allow-Origin", origin)
	header.Set("Access-Control-Expose-Headers", exposedHeaders)
	header.Add("Vary", "Origin")
	method := r.Header.Get("Access-Control-Request-Method")
	if r.Method != http.MethodOptions || method == "" {
		return false, nil
	}
	header.Set("Access-Control-Allow-Methods", method)
	header.Set("Access-Control-Allow-Headers", r.Header.Get("Access-Control-Request-Headers"))
	header.Set("Access-Control-Max-Age", "600")
	x.WriteHeader(http.StatusNoContent)
	return true, nil
}

func errForeignPage(r *http.Request, origin, site string) error {
	refusal := tidemark.ErrForbidden.Errorf("pages from %.100q may not use this server: start it with --allow-origin to let them", origin)
	if site == "" {
		refusal.Detail += fmt.Sprintf(". If that is its own address behind a proxy, the Host header arrived as %.100q: have the proxy pass on "+
			"the client's, with its port, as Host or X-Forwarded-Host; with --auth none, also give the name to --allow-host", r.Host)
	}
	return refusal
}

// isOwnOrigin reports whether a page came from the address that its request was sent to.
func (a *API) isOwnOrigin(r *http.Request, origin string) bool {
	page, err := url.Parse(origin)
	if err != nil || page.Host == "" {
		return false
	}
	usualPort := ":80"
	if page.Scheme == "https" {
		usualPort = ":443"
	}
	names := func(host string) bool { return strings.EqualFold(strings.TrimSuffix(host, usualPort), page.Host) }
	// A foreign page cannot set this header without a preflight, which lacks it. A page
	// whose name was rebound can, so the name must be one that Host could have had.
	forwarded, _, _ := strings.Cut(r.Header.Get("X-Forwarded-Host"), ",")
	return names(r.Host) || names(forwarded) && (a.config.Authenticate != nil || isOwnHost(forwarded, a.config.Settings.AllowHost))
}

func isOwnHost(hostPort string, allowed []string) bool {
	host := strings.ToLower((&url.URL{Host: hostPort}).Hostname())
	if host == "" || host == "localhost" || strings.HasSuffix(host, ".localhost") {
		return true
	}
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	return slices.ContainsFunc(allowed, func(name string) bool { return name == "*" || strings.EqualFold(name, host) })
}
