package pg

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-db/tidemark"
)

// commitAll sends the waiting submissions in as few batches as may be.
func (s *Store) commitAll(subs []*submission) {
	for len(subs) > 0 {
		n := batchLength(subs)
		s.commitBatch(subs[:n])
		subs = subs[n:]
	}
}

func (s *Store) commitBatch(subs []*submission) {
	reply, err := s.sendBatch(subs)
	if code := sqlState(err); len(subs) > 1 && (pgerrcode.IsDataException(code) ||
		pgerrcode.IsIntegrityConstraintViolation(code) || pgerrcode.IsProgramLimitExceeded(code)) {
		// Something slipped through staging. Sent alone, it fails alone.
		for i := range subs {
			s.commitBatch(subs[i : i+1])
		}
		return
	}
	if err != nil {
		for _, sub := range subs {
			sub.err = err
		}
		return
	}

	committed := Committed{StoreID: reply.storeID, Previous: reply.previous, Transactions: reply.settle(subs)}
	if len(committed.Transactions) > 0 && !s.alone.Load() {
		s.announce()
	}
	if slices.ContainsFunc(subs, func(sub *submission) bool { return sub.kind == kindFinish }) {
		s.unlocked.raise()
	}
	if s.config.OnBatch != nil {
		s.config.OnBatch(len(subs), len(committed.Transactions))
	}
	if fn := s.onCommit.Load(); fn != nil {
		(*fn)(committed)
	}
}

// batchReply is what commit_batch returns.
type batchReply struct {
	storeID        string
	previous, base tidemark.TID
	// answers has a nil in the place of some of the submissions that went into the log.
	answers []*answer
	existed []int32
}

// settle gives each submission its result or error, and returns the new entries of the log.
func (r *batchReply) settle(subs []*submission) (logged []tidemark.Transaction) {
	for i, sub := range subs {
		sub.result, sub.err = Result{TID: r.base + tidemark.TID(i+1), Planned: sub.planned}, nil
	}
	for _, n := range r.existed {
		subs[n-1].result.Existed = true
	}
	answered := make([]bool, len(subs))
	for _, a := range r.answers {
		if a != nil {
			answered[a.N-1] = true
			a.settle(subs[a.N-1])
		}
	}
	for i, sub := range subs {
		if !answered[i] {
			logged = append(logged, sub.transaction())
		}
	}
	return logged
}

func (sub *submission) transaction() tidemark.Transaction {
	changes := make([]tidemark.Change, len(sub.Writes))
	for i := range sub.Writes {
		changes[i] = tidemark.Change{Space: sub.Writes[i].Space, Key: sub.Writes[i].Key, Deleted: sub.Writes[i].Deleted}
	}
	return tidemark.Transaction{TID: sub.result.TID, Changes: changes}
}

func (s *Store) sendBatch(subs []*submission) (reply batchReply, err error) {
	// Large batches get more time: a second for each megabyte and each thousand operations.
	var bytes, operations int
	for _, sub := range subs {
		operations, bytes = operations+sub.operations(), bytes+sub.bytes()
	}
	timeout := queryTimeout + time.Duration(bytes>>20+operations>>10)*time.Second
	var answers []byte
	err = s.do(s.life, s.committing, timeout, func(ctx context.Context, conn *session) error {
		rows, err := s.callCommitBatch(ctx, conn, subs)
		if err != nil {
			return err
		}
		return statement{}.into(&reply.storeID, (*int64)(&reply.previous), (*int64)(&reply.base), &answers, &reply.existed).
			consume(pgx.RowsFromResultReader(conn.conn.TypeMap(), rows))
	})
	// A value that is later erased is not to live on here.
	clear(s.args.payload)
	if err == nil && answers != nil {
		err = json.Unmarshal(answers, &reply.answers)
	}
	return reply, err
}

const commitSQL = `CALL commit_batch($1::jsonb, $2::interval, $3::batch_entry[], $4::batch_write[], $5::bytea,
	$6::batch_blob[], $7::batch_check[], $8::batch_request[], $9::batch_step[], $10::batch_probe[], $11::batch_range[], $12::batch_lease[])`

var (
	commitParamFormats  = append([]int16{pgx.TextFormatCode, pgx.TextFormatCode}, slices.Repeat([]int16{pgx.BinaryFormatCode}, 10)...)
	commitResultFormats = slices.Repeat([]int16{pgx.BinaryFormatCode}, 5)
)

func (s *Store) callCommitBatch(ctx context.Context, conn *session, subs []*submission) (*pgconn.ResultReader, error) {
	types, sql := *s.routines.types.Load(), s.routines.resolve(commitSQL)
	voteTimeout := fmt.Appendf(nil, "%f seconds", s.config.TransactionTimeout.Seconds())
	params := append([][]byte{conn.procedureSettings(), voteTimeout}, s.args.encode(subs, types)...)
	if !conn.prepares {
		return conn.conn.PgConn().ExecParams(ctx, sql, params, nil, commitParamFormats, commitResultFormats), nil
	}
	// A restore gives the types new OIDs, and the statement must then be prepared anew.
	prepared, err := conn.conn.Prepare(ctx, "commit_"+strconv.FormatUint(uint64(types["batch_entry"]), 10), sql)
	if err != nil {
		return nil, err
	}
	return conn.conn.PgConn().ExecStatement(ctx, prepared, params, commitParamFormats, commitResultFormats), nil
}
