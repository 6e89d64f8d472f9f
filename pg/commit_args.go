package pg

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/tidemark-db/tidemark"
)

func (s *Store) callCommitBatch(ctx context.Context, conn *pgx.Conn, subs []*submission) (reply batchReply, err error) {
	a := newBatchArgs(subs)
	err = conn.QueryRow(ctx, `CALL commit_batch($1::text, $2::interval, $3::smallint[], $4::text[], $5::boolean[],
			$6::smallint[], $7::int[], $8::text[], $9::text[], $10::text[], $11::text[], $12::text[], $13::bytea[], $14::bytea[],
			$15::int[], $16::smallint[], $17::bigint[],
			$18::int[], $19::smallint[], $20::text[], $21::boolean[], $22::boolean[], $23::bigint[],
			$24::text[], $25::text[], $26::text[], $27::bytea[], $28::bigint[], $29::text[])`,
		s.announcer(), s.config.TransactionTimeout, a.keySpace, a.key, a.keyLookup,
		a.kind, a.lastOp, a.changes, a.user, a.description, a.meta, a.identity, a.idempotency, a.fingerprint,
		a.opKey, a.opTest, a.opTID,
		a.writeTxn, a.writeSpace, a.writeKey, a.deleted, a.purged, a.size,
		a.contentType, a.etag, a.blob, a.value, a.from, a.prepared,
	).Scan(&reply.prepared, &reply.storeID, (*int64)(&reply.previous), &reply.results)
	return reply, err
}

// batchArgs is a batch laid out as the parallel arrays of commit_batch.
// Positions in them count from 1.
type batchArgs struct {
	keySpace  []int16
	key       []string
	keyLookup []bool

	kind                              []int16
	lastOp                            []int32
	changes                           []string
	user, description, meta, identity []string
	prepared                          []string
	idempotency, fingerprint          [][]byte

	opKey  []int32
	opTest []int16
	opTID  []int64

	writeTxn                []int32
	writeSpace              []int16
	writeKey                []string
	deleted, purged         []bool
	size, from              []int64
	contentType, etag, blob []string
	value                   [][]byte

	positions map[spaceKey]int32
}

func newBatchArgs(subs []*submission) *batchArgs {
	var writes, operations int
	for _, sub := range subs {
		writes += len(sub.Writes)
		operations += sub.operations()
	}
	txns := len(subs)
	a := &batchArgs{
		keySpace: make([]int16, 0, operations), key: make([]string, 0, operations), keyLookup: make([]bool, 0, operations),
		kind: make([]int16, txns), lastOp: make([]int32, txns), changes: make([]string, txns),
		opKey: make([]int32, 0, operations), opTest: make([]int16, 0, operations), opTID: make([]int64, 0, operations),
		writeTxn: make([]int32, writes), writeSpace: make([]int16, writes), writeKey: make([]string, writes),
		deleted: make([]bool, writes), size: make([]int64, writes), value: make([][]byte, writes),
		positions: make(map[spaceKey]int32, operations),
	}
	n := 0
	for t, sub := range subs {
		for i := range sub.Writes {
			a.setWrite(n, t, &sub.Writes[i])
			n++
			sign := tidemark.TID(1)
			if sub.Writes[i].Deleted {
				sign = -1
			}
			a.addOperation(Check{Space: sub.Writes[i].Space, Key: sub.Writes[i].Key, Test: isWrite, TID: sign}, sub.ReportExisted)
		}
		for _, check := range sub.Checks {
			a.addOperation(check, true)
		}
		a.kind[t], a.lastOp[t], a.changes[t] = int16(sub.kind), int32(len(a.opKey)), encodeChanges(sub.Writes)
		setRare(&a.user, txns, t, sub.User)
		setRare(&a.description, txns, t, sub.Description)
		setRare(&a.meta, txns, t, string(sub.Meta))
		setRare(&a.identity, txns, t, sub.Identity)
		setRare(&a.prepared, txns, t, sub.prepared)
		if sub.idempotency != "" {
			if a.idempotency == nil {
				a.idempotency, a.fingerprint = make([][]byte, txns), make([][]byte, txns)
			}
			a.idempotency[t], a.fingerprint[t] = []byte(sub.idempotency), sub.fingerprint
		}
	}
	return a
}

func (a *batchArgs) setWrite(n, txn int, w *Write) {
	a.writeTxn[n], a.writeSpace[n], a.writeKey[n] = int32(txn+1), spaceNumber(w.Space), string(w.Key)
	a.deleted[n], a.size[n], a.value[n] = w.Deleted, w.size, w.Value
	writes := len(a.writeTxn)
	setRare(&a.purged, writes, n, w.Purged)
	setRare(&a.from, writes, n, int64(w.from))
	setRare(&a.contentType, writes, n, w.ContentType)
	setRare(&a.etag, writes, n, w.ETag)
	setRare(&a.blob, writes, n, w.Blob)
}

func (a *batchArgs) addOperation(op Check, lookup bool) {
	position, known := a.positions[spaceKey{op.Space, op.Key}]
	if !known {
		a.keySpace, a.key = append(a.keySpace, spaceNumber(op.Space)), append(a.key, string(op.Key))
		a.keyLookup = append(a.keyLookup, false)
		position = int32(len(a.key))
		a.positions[spaceKey{op.Space, op.Key}] = position
	}
	a.keyLookup[position-1] = a.keyLookup[position-1] || lookup
	a.opKey, a.opTest, a.opTID = append(a.opKey, position), append(a.opTest, int16(op.Test)), append(a.opTID, int64(op.TID))
}

// setRare sets an element of an array that stays null until a row needs it.
func setRare[T comparable](array *[]T, length, i int, value T) {
	var zero T
	if value == zero {
		return
	}
	if *array == nil {
		*array = make([]T, length)
	}
	(*array)[i] = value
}
