package httpapi

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/objects"
	"github.com/tidemark-db/tidemark/internal/replica"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/invalidations"
)

// valuePageBytes ends a page of transactions with values, but for the last of them.
const valuePageBytes = 4 << 20

// valuesUpTo reads values and max_size for a route that has a filter.
func (x *exchange) valuesUpTo(filter invalidations.Filter) int64 {
	maxSize := x.maxSize()
	if maxSize == nil {
		return replica.NoValues
	}
	if !slices.Contains(filter.Spaces, tidemark.Objects) {
		x.note("values", errors.New("only the space objects has them"))
	}
	return *maxSize
}

// changes returns a reader of values for a request that is beginning, or nil if it wants none.
func (x *exchange) changes(maxSize int64) *replica.Changes {
	if maxSize == replica.NoValues {
		return nil
	}
	return x.api.config.Replica.Changes(maxSize)
}

// writeTransaction adds changes with their values to the JSON that begins a transaction, and ends that.
// gone, if not nil, gives the error for a revision that is no longer there.
func (x *exchange) writeTransaction(ctx context.Context, w io.Writer, head []byte, changes []tidemark.Change, values *replica.Changes, gone func() error) error {
	for i, change := range changes {
		var o replica.Object
		var err error
		if replica.HasValue(change) {
			if o, err = values.Next(ctx); err == nil && o.JSON == nil && gone != nil {
				err = gone()
			}
		}
		if err != nil {
			return err
		}
		if o.JSON == nil {
			plain, _ := json.Marshal(change)
			if o.JSON = plain[:len(plain)-1]; replica.HasValue(change) {
				o.JSON = append(o.JSON, `,"packed":true`...)
			}
		}
		if head = append(head, ','); i == 0 {
			head = append(head, `"changes":[`...)
		}
		if _, err := w.Write(head); err != nil {
			return err
		}
		if head, err = head[:0], x.writeShared(w, o); err != nil {
			return err
		}
	}
	_, err := w.Write(append(head, "]}"...))
	return err
}

// cannotReplay is the refusal of a replay whose values have gone.
func (a *API) cannotReplay() error {
	view, err := a.config.Follower.Sync()
	if err != nil {
		return err
	}
	refusal := tidemark.ErrVerifyRequired.Errorf("a value that follows the cursor has been packed away: check the cache with POST /v1/verify, then continue from its as_of")
	refusal.Reason, refusal.LastTID = tidemark.ReasonPacked, &view.TID
	return refusal
}

// counter counts what passes it.
type counter struct {
	io.Writer
	bytes int
}

func (c *counter) Write(p []byte) (int, error) {
	c.bytes += len(p)
	return c.Writer.Write(p)
}

// sendTransactions streams a reply that begins with transactions and their values. It may leave out the last of
// them, and rest gives the reply, with none, for the number that were sent. describe gives one's JSON without its changes.
func (x *exchange) sendTransactions(
	all []tidemark.Transaction, values *replica.Changes, gone func() error, describe func(tidemark.Transaction) any, rest func(sent int) any,
) error {
	for i := range all {
		values.Expect(&all[i])
	}
	x.Header()["Content-Type"] = jsonType
	out := bufio.NewWriterSize(x, 32<<10)
	_, _ = out.WriteString(`{"transactions":[`)
	w, sent := &counter{Writer: out}, 0
	for ; sent < len(all) && w.bytes < valuePageBytes; sent++ {
		if sent > 0 {
			_ = out.WriteByte(',')
		}
		head := membersWithout(describe(all[sent]), "changes")
		if err := x.writeTransaction(x.context(), w, append([]byte("{"), head...), all[sent].Changes, values, gone); err != nil {
			return err
		}
	}
	_, _ = out.WriteString("]," + string(membersWithout(rest(sent), "transactions")) + "}\n")
	return out.Flush()
}

// membersWithout returns the members of a struct as JSON, but for one.
func membersWithout(value any, name string) (members []byte) {
	encoded, _ := json.Marshal(value)
	// A meta may have been stored with what a strict decoder refuses.
	d := jsontext.NewDecoder(bytes.NewBuffer(encoded), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	for _, _ = d.ReadToken(); d.PeekKind() == '"'; {
		quoted, _ := d.ReadValue()
		member := append(append([]byte(","), quoted...), ':')
		if text, _ := d.ReadValue(); string(member) != `,"`+name+`":` {
			members = append(append(members, member...), text...)
		}
	}
	return bytes.TrimPrefix(members, []byte(","))
}

func (x *exchange) sendReplay(replay wire.Replay, values *replica.Changes) error {
	all := replay.Transactions
	return x.sendTransactions(all, values, x.api.cannotReplay, func(t tidemark.Transaction) any { return tidemark.Transaction{TID: t.TID} }, func(sent int) any {
		if replay.Transactions = nil; sent < len(all) {
			replay.LastTID, replay.More = all[sent-1].TID, true
		}
		return replay
	})
}

func (x *exchange) sendLog(log wire.Log, values *replica.Changes) error {
	all := make([]tidemark.Transaction, len(log.Transactions))
	for i, entry := range log.Transactions {
		all[i] = entry.Transaction
	}
	return x.sendTransactions(all, values, nil, func(t tidemark.Transaction) any {
		t.Changes = nil
		return wire.LogEntry{Transaction: t, Time: t.TID.Time()}
	}, func(sent int) any {
		if log.Transactions = nil; sent < len(all) {
			log.NextCursor = objects.LogCursor(log.AsOf, all[sent-1].TID)
		}
		return log
	})
}
