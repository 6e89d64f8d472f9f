package httpapi

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/invalidations"
)

const maxWait = 5 * time.Minute

// subscription reads the parameters that the long-poll and the stream share.
func (x *exchange) subscription() invalidations.Request {
	request := invalidations.Request{StoreID: strings.TrimSpace(x.query.Get("store_id")), Filter: x.filter()}
	if x.query.Has("since") {
		request.Since = new(x.tid("since"))
	}
	return request
}

func (x *exchange) wait() time.Duration {
	if !x.query.Has("wait") {
		return 0
	}
	text := strings.TrimSpace(x.query.Get("wait"))
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		text += "s"
	}
	wait, err := time.ParseDuration(text)
	if err != nil || wait < 0 || wait > maxWait {
		x.note("wait", errors.New("give a duration such as 30s, of at most 5m"))
	}
	return wait
}

// whileWelcome returns a context that also ends, with that cause, when the node
// drains or the caller's grant is revoked or expires. stop must be called.
func (a *API) whileWelcome(x *exchange) (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(x.context())
	draining := context.AfterFunc(a.serving, func() { cancel(errDraining) })
	granted := x.grant.OnEnd(cancel)
	return ctx, func() {
		draining()
		granted()
		cancel(nil)
	}
}

func (a *API) replay(x *exchange) error {
	request, limit, wait := x.subscription(), x.limit(1000), x.wait()
	values := x.changes(x.valuesUpTo(request.Filter))
	if request.Since == nil {
		x.note("since", errors.New("missing: give the last tid seen, or 0 for the start of the log"))
	}
	if x.invalid != nil {
		return x.invalid
	}
	welcome, stop := a.whileWelcome(x)
	defer stop()
	source, page, err := a.config.Follower.Replay(x.context(), request, limit, wait, welcome.Done())
	if cause := context.Cause(welcome); errors.Is(cause, tidemark.ErrUnauthorized) {
		return cause
	}
	if err != nil {
		return err
	}
	a.config.Metrics.Replays.WithLabelValues(string(source)).Inc()
	replay := wire.Replay{
		Source: source, LastTID: page.Through, More: page.More, ReadOnly: a.config.Store.ReadOnly(),
		Transactions: make([]tidemark.Transaction, len(page.Invalidations)),
	}
	for i, invalidation := range page.Invalidations {
		replay.Transactions[i] = invalidation.Transaction
	}
	if values != nil {
		return x.sendReplay(replay, values)
	}
	return reply(x, http.StatusOK, replay)
}

func (a *API) verify(x *exchange) error {
	want := x.freshness()
	var request wire.VerifyRequest
	if err := decode(x, &request, 2); err != nil {
		return err
	}
	if request.Entries == nil {
		return tidemark.ErrInvalidRequest.Errorf(`"entries" is missing: list the cached keys and their tids`)
	}
	space := x.space(string(cmp.Or(request.Space, tidemark.Objects)))
	if err := cmp.Or(x.invalid, x.allowKeys(len(request.Entries)), x.allowReads("entries", request.Entries)); err != nil {
		return err
	}
	for _, entry := range request.Entries {
		if err := x.allowEntry(entry.Key); err != nil && space != tidemark.Objects {
			return err
		}
	}
	verified, err := a.config.Objects.Verify(x.context(), space, request.Entries, want)
	if err != nil {
		return err
	}
	return reply(x, http.StatusOK, verified)
}
