package httpapi

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// An EventSource reconnects by itself, but only after a 200, always to the same
// URL, and with no state but the id of the last event. This file works within that.

const (
	streamPath  = "/v1/invalidations/stream"
	eventStream = "text/event-stream"
	// nowhere is a cursor that is in no log, so a stream from it begins with a reset.
	nowhere tidemark.TID = 1
	// newStoreMark begins the event ids that follow an other_store reset. It says that the
	// store_id in the URL is spent, and leaves the id a tid to any program that reads it as one.
	newStoreMark = "0"
)

// fromEventSource reports whether a request for the stream accepts events and nothing else, not even an error.
func (x *exchange) fromEventSource() bool {
	r := x.request
	return r.Method == http.MethodGet && r.URL.Path == streamPath && !x.wantsWebsocket() &&
		strings.EqualFold(r.Header.Get("Accept"), eventStream)
}

func (x *exchange) lastEventID() string { return x.request.Header.Get("Last-Event-ID") }

// hasLeftItsStore reports whether an EventSource was told that the store in its URL is gone.
func (x *exchange) hasLeftItsStore() bool {
	tid, marked := strings.CutPrefix(x.lastEventID(), newStoreMark)
	return marked && tid != "" && x.fromEventSource()
}

// wantsSnapshot may be asked before the query has been checked.
func (x *exchange) wantsSnapshot() bool {
	return strings.EqualFold(strings.TrimSpace(x.request.URL.Query().Get("snapshot")), "true")
}

// askToReconnect answers an EventSource with a stream that ends at once, in place of
// an error that may pass. It reports whether it did.
func (x *exchange) askToReconnect(problem *wire.Problem) bool {
	if problem.Status < http.StatusInternalServerError || !x.fromEventSource() {
		return false
	}
	cause, _ := json.Marshal(problem)
	// The delay varies, so that all the subscribers of a node do not return together.
	// No empty line follows: by the standard it could clear the id that the browser holds.
	text := fmt.Appendf(nil, "retry: %d\n: %s\n", 1000+rand.IntN(1000), cause)
	if x.lastEventID() == "" && !x.request.URL.Query().Has("since") && !x.wantsSnapshot() {
		// To the page the stream is now open, so what is committed from here on must reach it.
		cursor := nowhere
		if x.grant != nil || x.api.config.Authenticate == nil {
			cursor = x.api.config.Follower.View().TID
		}
		// Firefox ignores the id of an event with no data. The name keeps this one from onmessage.
		bookmark, _ := json.Marshal(wire.Message{Type: wire.TypeBookmark, TID: &cursor})
		text = fmt.Appendf(text, "event: cursor\nid: %d\ndata: %s\n\n", cursor, bookmark)
	}
	x.beginEvents()
	// A failure to send means that the peer has gone.
	_, _ = x.Write(text)
	return true
}
