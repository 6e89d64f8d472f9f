package httpapi

import (
	"cmp"
	"errors"
	"io"
	"maps"
	"mime"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/webdav/dav"
	"github.com/tidemark-db/tidemark/internal/webdav/gateway"
)

// sendReply sends what the gateway has made of the origin's answer.
func (x *exchange) sendReply(reply *gateway.Reply) (err error) {
	header := x.Header()
	own := dav.Without(header)
	x.adopt(reply)
	switch {
	case reply.Listing != nil:
		err = x.sendListing(reply.Listing)
	case reply.Stream != nil:
		err = x.relay(reply)
	default:
		err = x.sendFile(reply)
	}
	if err != nil && x.status == 0 {
		// An error of the node's is not to have the origin's lifetime or file name.
		if errors.Is(err, tidemark.ErrRangeNotSatisfiable) {
			own["Content-Range"] = header["Content-Range"]
		}
		clear(header)
		maps.Copy(header, own)
	}
	return err
}

// adopt gives the reply the origin's header.
func (x *exchange) adopt(reply *gateway.Reply) {
	header := x.Header()
	// With no type at all, net/http would guess one.
	header["Content-Type"], header["Content-Security-Policy"] = nil, sandbox
	if reply.Header["Expires"] != nil {
		delete(header, "Cache-Control")
	}
	for name, values := range reply.Header {
		switch name {
		case "Content-Length", "X-Content-Type-Options":
		case "Cache-Status", "Content-Security-Policy", "Vary":
			header[name] = slices.Concat(values, header[name])
		default:
			header[name] = slices.Clip(values)
		}
	}
	if reply.Age != "" {
		header["Age"] = []string{reply.Age}
	}
	x.api.config.Gateway.Origin.PublicReferences(x.davPrefix(), header)
}

func (x *exchange) sendFile(reply *gateway.Reply) error {
	header := x.Header()
	modified, _ := http.ParseTime(header.Get("Last-Modified"))
	if x.request.Header["Range"] != nil {
		// These are of the whole.
		header.Del("Content-Md5")
		header.Del("Content-Digest")
	}
	if reply.Revision != nil {
		// The stored key may be one that the caller is not to see.
		revision := *reply.Revision
		revision.Key = tidemark.Key(x.request.URL.Path)
		return x.sendValue(&revision, modified)
	}
	return x.serveContent(struct {
		io.Reader
		io.Seeker
	}{readerFunc(func(p []byte) (int, error) {
		if x.status != 0 {
			x.flush()
		}
		return reply.Content.Read(p)
	}), reply.Content}, tidemark.Revision{Key: tidemark.Key(x.request.URL.Path)}, modified)
}

// flush leaves a failure for the next write to find.
func (x *exchange) flush() { _ = http.NewResponseController(x.ResponseWriter).Flush() }

func (x *exchange) sendListing(listing *gateway.Listing) error {
	header := x.Header()
	x.rewritten()
	if kind, params, _ := mime.ParseMediaType(header.Get("Content-Type")); kind == "" || !strings.EqualFold(cmp.Or(params["charset"], "utf-8"), "utf-8") {
		header["Content-Type"] = gateway.XMLType
	}
	if strings.HasSuffix(x.request.URL.Path, "/") && header.Get("Content-Location") == x.davPrefix().Before(x.request.URL.EscapedPath()) {
		// It was for a caller who left the slash out.
		header.Del("Content-Location")
	}
	data := listing.Bytes(x.davPrefix(), len(listing.Members) > 1 && x.negotiateGzip())
	if data == nil {
		x.WriteHeader(http.StatusMultiStatus)
		return listing.Render(x, x.davPrefix())
	}
	header["Content-Length"] = []string{strconv.Itoa(len(data))}
	x.WriteHeader(http.StatusMultiStatus)
	_, err := x.Write(data)
	return err
}

// rewritten removes what the origin said of bytes that the caller will not get.
func (x *exchange) rewritten() {
	for _, name := range dav.BodyFields {
		delete(x.Header(), name)
	}
}

// negotiateGzip reports whether the caller takes gzip, and if so says that the reply has it.
func (x *exchange) negotiateGzip() bool {
	x.Header().Add("Vary", "Accept-Encoding")
	takes := false
	for _, element := range dav.List(x.request.Header, "Accept-Encoding") {
		coding, weight, weighted := strings.Cut(strings.ToLower(strings.ReplaceAll(element, " ", "")), ";q=")
		if q, _ := strconv.ParseFloat(weight, 64); coding == "gzip" || coding == "x-gzip" || coding == "*" {
			if takes = !weighted || q > 0; coding != "*" {
				break
			}
		}
	}
	if takes {
		x.Header()["Content-Encoding"] = []string{"gzip"}
	}
	return takes
}

// relay passes a body on as it arrives. Hrefs are rewritten in what the origin says of resources, never in their content.
func (x *exchange) relay(reply *gateway.Reply) error {
	header, method := x.Header(), x.request.Method
	kind := strings.ToLower(header.Get("Content-Type"))
	isXML := reply.Status == http.StatusMultiStatus || strings.Contains(kind, "/xml") || strings.Contains(kind, "+xml")
	isContent := (method == http.MethodGet || method == http.MethodHead) && !dav.IsOverridden(x.request.Header)
	send := func(to io.Writer, from io.Reader) error {
		_, err := io.Copy(to, from)
		return err
	}
	if isXML && !isContent && header["Content-Encoding"] != nil && x.isExtension() && x.grant.Prefix != "" {
		return errUnconfinable
	}
	gzipped := false
	if isXML && !isContent && header["Content-Encoding"] == nil && reply.Length != 0 {
		x.rewritten()
		send, gzipped = x.rewriteHrefs, reply.Status == http.StatusMultiStatus && x.negotiateGzip()
	} else if reply.Length >= 0 {
		header["Content-Length"] = []string{strconv.FormatInt(reply.Length, 10)}
	}
	out := x.holdBack(reply.Status)
	from := readerFunc(func(p []byte) (int, error) {
		out.flush()
		return reply.Stream.Read(p)
	})
	if gzipped {
		return out.end(gateway.Compress(out, func(to io.Writer) error { return send(to, from) }))
	}
	return out.end(send(out, from))
}

var errUnconfinable = tidemark.ErrBadOrigin.Errorf("the origin's reply is encoded or is not well-formed XML, so it cannot be held to the caller's prefix")

func (x *exchange) rewriteHrefs(to io.Writer, from io.Reader) error {
	origin, prefix := x.api.config.Gateway.Origin, x.davPrefix()
	// With the node's credentials, a report could tell of anything at the origin.
	confined := x.isExtension() && !x.api.config.Settings.Passthrough()
	asked, _ := dav.Locate("", x.request.URL)
	err := dav.RewriteHrefs(to, from, func(href dav.Href) (string, error) {
		if confined && href.Subject {
			if named, inside := origin.Named(asked, href.Text); !inside {
				return "", tidemark.ErrForbidden.Errorf("the origin's reply is about resources outside --origin")
			} else if err := x.allowResources(named.ID); err != nil {
				return "", err
			}
		}
		return origin.Public(prefix, href), nil
	}, confined && x.grant.Prefix != "")
	if errors.Is(err, dav.ErrNotXML) {
		return errUnconfinable
	}
	return err
}

// heldBack delays a reply's start for a moment, so that a short body which is cut off can be a clean error.
type heldBack struct {
	x      *exchange
	status int
	timer  *time.Timer

	mu          sync.Mutex // guards the fields below, and the exchange until end
	start       []byte
	begun, over bool
}

func (x *exchange) holdBack(status int) *heldBack {
	h := &heldBack{x: x, status: status}
	h.timer = time.AfterFunc(gateway.HoldBack, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		if !h.over && h.begin() == nil {
			x.flush()
		}
	})
	return h
}

func (h *heldBack) begin() (err error) {
	if !h.begun {
		h.x.WriteHeader(h.status)
		_, err = h.x.Write(h.start)
		h.begun, h.start = true, nil
	}
	return err
}

func (h *heldBack) Write(p []byte) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.begun {
		return h.x.Write(p)
	}
	if h.start = append(h.start, p...); len(h.start) >= 64<<10 {
		return len(p), h.begin()
	}
	return len(p), nil
}

func (h *heldBack) flush() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.begun {
		h.x.flush()
	}
}

// end sends what is held, unless the body has failed.
func (h *heldBack) end(err error) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.timer.Stop(); err == nil {
		err = h.begin()
	}
	h.over = true
	return err
}
