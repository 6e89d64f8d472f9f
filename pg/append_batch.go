package pg

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/tidemark-db/tidemark"
)

// needsDecision reports whether a submission is more than append_batch can do.
func needsDecision(sub *submission) bool {
	if sub.kind != kindCommit || len(sub.Checks) > 0 {
		return true
	}
	for i := range sub.Writes {
		if w := &sub.Writes[i]; w.Space != tidemark.Objects || w.Blob != "" || w.ETag != "" || w.Purged || w.from != 0 {
			return true
		}
	}
	return false
}

// appendArgs is a batch laid out as the arrays of append_batch. Its buffers are reused.
type appendArgs struct {
	changes, user, description, meta, identity, probe, idempotency, fingerprint array
	txn, key, contentType, value                                                array
}

func (a *appendArgs) encode(subs []*submission, node []byte) [][]byte {
	for _, column := range [...]*array{
		&a.changes, &a.user, &a.description, &a.meta, &a.identity, &a.probe, &a.idempotency, &a.fingerprint,
		&a.txn, &a.key, &a.contentType, &a.value,
	} {
		column.reset()
	}
	for t, sub := range subs {
		addElement(&a.changes, encodeChanges(sub.Writes))
		addOrNull(&a.user, sub.User)
		addOrNull(&a.description, sub.Description)
		addOrNull(&a.meta, sub.Meta)
		addOrNull(&a.identity, sub.Identity)
		addOrNull(&a.idempotency, sub.idempotency)
		addOrNull(&a.fingerprint, sub.fingerprint)
		if sub.ReportExisted {
			addElement(&a.probe, sub.Writes[0].Key)
		} else {
			a.probe.addNull()
		}
		for i := range sub.Writes {
			w := &sub.Writes[i]
			a.txn.addInt(t + 1)
			addElement(&a.key, w.Key)
			addOrNull(&a.contentType, w.ContentType)
			if w.Deleted {
				a.value.addNull()
			} else {
				addElement(&a.value, w.Value)
			}
		}
	}
	const text, bytea = pgtype.TextOID, pgtype.ByteaOID
	return [][]byte{
		node, a.changes.encoded(text), a.user.encoded(text), a.description.encoded(text), a.meta.encoded(text), a.identity.encoded(text),
		a.probe.encoded(text), a.idempotency.encoded(bytea), a.fingerprint.encoded(bytea),
		a.txn.encoded(pgtype.Int4OID), a.key.encoded(text), a.contentType.encoded(text), a.value.encoded(bytea),
	}
}

const appendSQL = `CALL append_batch($1::text, $2::text[], $3::text[], $4::text[], $5::text[], $6::text[],
	$7::text[], $8::bytea[], $9::bytea[], $10::int[], $11::text[], $12::text[], $13::bytea[])`

var allBinary = []int16{pgx.BinaryFormatCode}

// callAppendBatch returns no results if the batch is for commit_batch after all.
func (s *Store) callAppendBatch(ctx context.Context, conn *pgx.Conn, subs []*submission) (reply batchReply, err error) {
	params := s.appendArgs.encode(subs, s.announcer())
	var rows *pgconn.ResultReader
	if s.prepares {
		statement, err := conn.Prepare(ctx, appendSQL, appendSQL)
		if err != nil {
			return reply, err
		}
		rows = conn.PgConn().ExecStatement(ctx, statement, params, allBinary, slices.Repeat(allBinary, len(statement.Fields)))
	} else {
		rows = conn.PgConn().ExecParams(ctx, appendSQL, params, nil, allBinary, allBinary)
	}
	var storeID pgtype.Text
	var previous, base pgtype.Int8
	var existed []bool
	_, err = pgx.ForEachRow(pgx.RowsFromResultReader(conn.TypeMap(), rows), []any{&storeID, &previous, &base, &existed}, func() error { return nil })
	if err != nil || !storeID.Valid {
		return reply, err
	}
	reply = batchReply{storeID: storeID.String, previous: tidemark.TID(previous.Int64), results: make([]int64, 4*len(subs))}
	for t := range subs {
		reply.results[4*t+1] = base.Int64 + int64(t) + 1
		if existed != nil && existed[t] {
			reply.results[4*t+2] = 1
		}
	}
	return reply, nil
}
