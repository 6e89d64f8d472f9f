package dav

import (
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var (
	hopByHop = strings.Fields(`Connection Keep-Alive Proxy-Connection Proxy-Authenticate Proxy-Authentication-Info Proxy-Authorization
		Te Trailer Transfer-Encoding Upgrade Http2-Settings`)
	// forTheNode say how the request reached the node. The origin would build its links from them, or serve another path.
	forTheNode = strings.Fields(`Content-Length Forwarded X-Forwarded-Host X-Forwarded-Port X-Forwarded-Prefix X-Forwarded-Proto
		X-Forwarded-Scheme X-Forwarded-Server X-Forwarded-Ssl X-Script-Name X-Original-Url X-Rewrite-Url Sec-Websocket-Protocol`)
	// ofTheHost would have a browser apply the origin's policy to the node's whole address.
	ofTheHost = strings.Fields(`Alt-Svc Strict-Transport-Security Clear-Site-Data Service-Worker-Allowed`)

	// Credentials are the request headers that say who the caller is.
	Credentials = []string{"Authorization", "Cookie"}
	// sessions are the reply headers that are for one caller alone.
	sessions = []string{"Set-Cookie", "Authentication-Info", "Www-Authenticate"}

	// BodyFields describe a body's bytes, and do not hold for others.
	BodyFields = []string{"Content-Encoding", "Content-Md5", "Content-Digest", "Repr-Digest", "Digest"}

	overrides = []string{"X-Http-Method-Override", "X-Http-Method", "X-Method-Override"}
)

// Without returns a copy of a header that lacks some fields.
func Without(header http.Header, names ...string) http.Header {
	kept := make(http.Header, len(header))
	for name, values := range header {
		if !slices.Contains(names, name) {
			kept[name] = slices.Clip(values)
		}
	}
	return kept
}

// List returns the trimmed elements of a field that is a list of tokens.
func List(header http.Header, name string) (elements []string) {
	for _, line := range header[name] {
		for element := range strings.SplitSeq(line, ",") {
			if element = strings.TrimSpace(element); element != "" {
				elements = append(elements, element)
			}
		}
	}
	return elements
}

func endToEnd(header http.Header, others []string) http.Header {
	kept := Without(header, others...)
	for _, name := range slices.Concat(hopByHop, List(header, "Connection")) {
		kept.Del(name)
	}
	return kept
}

// ToOrigin returns the part of a caller's header that the origin is sent.
func (o *Origin) ToOrigin(given http.Header) http.Header {
	header := endToEnd(given, forTheNode)
	for name := range header {
		// To CGI and PHP an underscore is a hyphen, which would get a field past the rules here.
		if plain := http.CanonicalHeaderKey(strings.ReplaceAll(name, "_", "-")); plain != name &&
			slices.Contains(slices.Concat(forTheNode, overrides, []string{"Destination"}), plain) {
			delete(header, name)
		}
	}
	if !o.passthrough {
		header = Without(header, Credentials...)
	}
	if header["User-Agent"] == nil {
		// Or net/http would give its own.
		header["User-Agent"] = []string{""}
	}
	if hops, err := strconv.Atoi(header.Get("Max-Forwards")); err == nil && hops > 0 {
		header.Set("Max-Forwards", strconv.Itoa(hops-1))
	}
	header.Add("Via", "1.1 tidemark")
	return header
}

func (o *Origin) fromOrigin(given http.Header) http.Header {
	header := endToEnd(given, ofTheHost)
	for name := range header {
		// The node's own session at the origin must not reach a caller.
		if strings.HasPrefix(name, "Access-Control-") || !o.passthrough && slices.Contains(sessions, name) {
			delete(header, name)
		}
	}
	return header
}

// Shareable returns the part of a reply's header that may be given to the callers of other requests.
func Shareable(header http.Header) http.Header {
	return Without(header, append([]string{"Content-Length", "X-Request-Id"}, sessions...)...)
}

// IsSafe reports whether a request asks for no change.
func IsSafe(method string, header http.Header) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, "PROPFIND", "REPORT", "SEARCH", "QUERY":
		return !IsOverridden(header)
	}
	return false
}

// IsOverridden reports whether an origin may take a request for one of another method.
func IsOverridden(header http.Header) bool { return Has(header, overrides...) }

// Has reports whether a header has any of some fields.
func Has(header http.Header, names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return header[name] != nil })
}

func scheme(header http.Header) string {
	name, _, _ := strings.Cut(header.Get("Authorization"), " ")
	return strings.ToLower(name)
}

// bindsConnection reports whether an origin may take whatever follows on the connection to be from the same user.
func bindsConnection(header http.Header) bool {
	return scheme(header) == "ntlm" || scheme(header) == "negotiate"
}

// HasLastingCredentials is false for those that are good for one request only.
func HasLastingCredentials(header http.Header) bool {
	return !bindsConnection(header) && scheme(header) != "digest"
}

var everyday = regexp.MustCompile(`^(?:Accept(?:-.*)?|If-.*|Sec-.*|Tidemark-.*|Cache-Control|Content-Type|Cookie|Depth|Dnt|Origin|Pragma|Priority|Range|Referer|` +
	`Traceparent|Tracestate|Translate|Upgrade-Insecure-Requests|User-Agent|Via|X-Forwarded-For|X-Real-Ip|X-Request-Id)$`)

// MayHideCredentials reports whether a request has no Authorization, but has a field that an origin might take in its place.
func MayHideCredentials(header http.Header) bool {
	if header["Authorization"] != nil {
		return false
	}
	for name := range header {
		if !everyday.MatchString(name) {
			return true
		}
	}
	return false
}

var plainSpan = regexp.MustCompile(`^(?:(\d{1,18})-(\d{0,18})|-[1-9]\d{0,17})$`)

// HasPlainRange reports whether a request asks for bytes in the usual way: in some spans that are well-formed and do not touch.
func HasPlainRange(header http.Header) bool {
	set, inBytes := strings.CutPrefix(header.Get("Range"), "bytes=")
	spans, end := strings.Split(set, ","), int64(-2)
	for i, span := range spans {
		match := plainSpan.FindStringSubmatch(strings.TrimSpace(span))
		if match == nil || match[2] == "" && i < len(spans)-1 {
			return false
		}
		first, noFirst := strconv.ParseInt(match[1], 10, 64)
		last, noLast := strconv.ParseInt(match[2], 10, 64)
		if noFirst == nil && first <= end+1 || noLast == nil && last < first {
			return false
		}
		end = last
	}
	return inBytes && len(header["Range"]) == 1 && len(spans) <= MaxRanges
}

// MaxRanges bounds the work of one request, since each range may cost a chunk from the database.
const MaxRanges = 200

var linkTarget = regexp.MustCompile(`(^|,)\s*<[^>]*>`)

var cookieScope = regexp.MustCompile(`(?i);\s*(path|domain)\s*=\s*([^;\s]*)`)

// publicScope rewrites a cookie's Path, and drops its Domain, so that a client sends it back.
func (o *Origin) publicScope(prefix Prefix, attribute string) string {
	parts := cookieScope.FindStringSubmatch(attribute)
	inside, ok := o.public(parts[2], false)
	switch path := strings.TrimSuffix(parts[2], "/"); {
	case strings.EqualFold(parts[1], "domain"):
		return ""
	case path == "":
	case ok:
		return "; Path=" + strings.TrimSuffix(prefix.Before(inside), "/")
	case strings.HasPrefix(o.base.EscapedPath(), path+"/"):
		return "; Path=" + prefix.Before(Mount)
	}
	return attribute
}

// PublicReferences rewrites the fields of a reply that refer to resources.
func (o *Origin) PublicReferences(prefix Prefix, header http.Header) {
	public := func(reference string) string {
		if inside, ok := o.public(reference, false); ok {
			return prefix.Before(inside)
		}
		if strings.HasPrefix(reference, "/") && !strings.HasPrefix(reference, "//") {
			// Left as a path, it would be taken for one of the node's.
			return o.base.Scheme + "://" + o.base.Host + reference
		}
		return reference
	}
	for _, name := range [...]string{"Location", "Content-Location"} {
		if values := header[name]; values != nil {
			header[name] = []string{public(values[0])}
		}
	}
	if cookies := header["Set-Cookie"]; cookies != nil {
		header["Set-Cookie"] = make([]string, len(cookies))
		for i, cookie := range cookies {
			header["Set-Cookie"][i] = cookieScope.ReplaceAllStringFunc(cookie, func(attribute string) string { return o.publicScope(prefix, attribute) })
		}
	}
	if links := header["Link"]; links != nil {
		header["Link"] = make([]string, len(links))
		for i, link := range links {
			header["Link"][i] = linkTarget.ReplaceAllStringFunc(link, func(match string) string {
				before, reference, _ := strings.Cut(match[:len(match)-1], "<")
				return before + "<" + public(reference) + ">"
			})
		}
	}
}
