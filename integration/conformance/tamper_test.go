package conformance

import (
	"bytes"
	"compress/gzip"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
)

// tamper answers a request as some real proxy would.
type tamper func(w http.ResponseWriter, r *http.Request, node http.Handler)

func newTamper(how string, args []string) tamper {
	switch how {
	case "page": // STATUS TYPE BODY: its own answer, without asking the node
		return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			w.Header().Set("Content-Type", args[1])
			w.WriteHeader(must(strconv.Atoi(args[0])))
			_, _ = io.WriteString(w, strings.Join(args[2:], " "))
		}
	case "late-page": // the same, after the node has answered
		return func(w http.ResponseWriter, r *http.Request, node http.Handler) {
			record(r, node)
			newTamper("page", args)(w, r, node)
		}
	case "redirect": // to a route that answers 200
		return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			http.Redirect(w, r, "/v1/status", http.StatusFound)
		}
	case "lose": // N: hangs up on the next N requests, after the node has answered
		var lost atomic.Int64
		return func(w http.ResponseWriter, r *http.Request, node http.Handler) {
			reply := record(r, node)
			if lost.Add(1) <= must(strconv.ParseInt(args[0], 10, 64)) {
				panic(http.ErrAbortHandler)
			}
			send(w, reply, reply.Body.Bytes())
		}
	case "chunk": // drops Content-Length
		return rewriting(func(_ http.Header, body []byte) []byte { return body })
	case "gzip":
		return func(w http.ResponseWriter, r *http.Request, node http.Handler) {
			rewriting(func(header http.Header, body []byte) []byte {
				if !strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
					return body
				}
				header.Set("Content-Encoding", "gzip")
				var packed bytes.Buffer
				packer := gzip.NewWriter(&packed)
				must(packer.Write(body))
				must(0, packer.Close())
				return packed.Bytes()
			})(w, r, node)
		}
	case "halve": // ends each reply early, with no sign of it
		return rewriting(func(_ http.Header, body []byte) []byte { return body[:len(body)/2] })
	case "substitute": // OLD NEW
		return rewriting(func(_ http.Header, body []byte) []byte {
			return bytes.ReplaceAll(body, []byte(args[0]), []byte(args[1]))
		})
	case "merge-slashes": // [HEADER]: in the decoded path, as nginx does under a sub-path; and drops a header
		return func(w http.ResponseWriter, r *http.Request, node http.Handler) {
			r = r.Clone(r.Context())
			r.URL.Path, r.URL.RawPath = slashes.ReplaceAllString(r.URL.Path, "/"), ""
			for _, name := range args {
				r.Header.Del(name)
			}
			node.ServeHTTP(w, r)
		}
	case "cache": // gives the first reply for ever, whatever is asked
		var first sync.Once
		var kept *httptest.ResponseRecorder
		return func(w http.ResponseWriter, r *http.Request, node http.Handler) {
			first.Do(func() { kept = record(r, node) })
			send(w, kept, kept.Body.Bytes())
		}
	}
	panic("there is no tamper " + how)
}

var slashes = regexp.MustCompile(`//+`)

func record(r *http.Request, node http.Handler) *httptest.ResponseRecorder {
	reply := httptest.NewRecorder()
	// A recorder would take a 100 for the reply.
	r.Header.Del("Expect")
	node.ServeHTTP(reply, r)
	return reply
}

// send passes on a reply with a body, in chunks.
func send(w http.ResponseWriter, reply *httptest.ResponseRecorder, body []byte) {
	maps.Copy(w.Header(), reply.Header().Clone())
	w.Header().Del("Content-Length")
	w.WriteHeader(reply.Code)
	// A failure means that the client has gone.
	_ = http.NewResponseController(w).Flush()
	_, _ = w.Write(body)
}

func rewriting(change func(http.Header, []byte) []byte) tamper {
	return func(w http.ResponseWriter, r *http.Request, node http.Handler) {
		reply := record(r, node)
		send(w, reply, change(reply.Header(), reply.Body.Bytes()))
	}
}
