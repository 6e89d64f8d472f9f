package pg

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/jackc/pgerrcode"

	"github.com/tidemark-db/tidemark"
)

// Lease is a lease that has not ended.
type Lease struct {
	ID  string
	TTL time.Duration
	// Expires is by the database's clock.
	Expires time.Time
	// Renewable is false for one that stands for the TTL of a write.
	Renewable bool
	// Keys, which were its own at AsOf, are set only by [Store.Lease].
	Keys []tidemark.Key
	AsOf tidemark.TID
}

// leaseID matches the ids that grant_leases and lease_named make.
var leaseID = regexp.MustCompile(`^(L?)(\d{1,18})-[0-9A-Z]{1,26}$`)

func errLeaseEnded(id string) error {
	return tidemark.ErrLeaseEnded.Errorf("lease %.60q has ended, or never was, and nothing was changed: make a new one", id)
}

// wholeTTL rounds a ttl up to milliseconds, or refuses it.
func wholeTTL(ttl time.Duration) (time.Duration, error) {
	if ttl < time.Second || ttl > 365*24*time.Hour {
		return 0, tidemark.ErrInvalidRequest.Errorf("a ttl of %s is out of range: give one from 1s to 365d", ttl)
	}
	return (ttl + time.Millisecond - 1).Truncate(time.Millisecond), nil
}

func (w *Write) validateLease() (err error) {
	switch {
	case w.Lease == "" && w.TTL == 0:
	case w.Lease != "" && w.TTL != 0:
		err = tidemark.ErrInvalidRequest.Errorf("key %q is given both a lease and a ttl: give one", w.Key)
	case w.Deleted || w.Space != tidemark.Objects:
		err = tidemark.ErrInvalidRequest.Errorf("key %q is given a lease or a ttl, which only the value of an object can have", w.Key)
	case w.TTL != 0:
		_, err = wholeTTL(w.TTL)
	case !leaseID.MatchString(w.Lease):
		err = errLeaseEnded(w.Lease)
	}
	return err
}

// leaseName is what a valid write gives lease_named, or empty.
func (w *Write) leaseName() string {
	if w.TTL == 0 {
		return w.Lease
	}
	ttl, _ := wholeTTL(w.TTL)
	return strconv.FormatInt(-ttl.Milliseconds(), 10)
}

// LeaseAt returns the id of the lease that a write has once it is committed at a tid, or "".
func (w *Write) LeaseAt(tid tidemark.TID) string {
	if w.TTL == 0 {
		return w.Lease
	}
	return tid.String() + w.leaseName()
}

// makeRoom prunes the lease that a submission has found full, and reports whether to send that again.
func (s *Store) makeRoom(ctx context.Context, sub *submission) (again bool) {
	id := sub.fullLease
	if sub.fullLease = ""; id == sub.pruned {
		return false
	}
	var pruned bool
	if err := s.run(ctx, s.pruning, s.routines.call(`CALL prune_lease($1::jsonb, $2::text)`, id).into(&pruned)); err != nil {
		sub.err = err
		return false
	}
	// If there was nothing, a rival may have just done it.
	if !pruned {
		sub.pruned = id
	}
	return true
}

// leaseCall is a request about a lease. Of its Commit, only the identity, the scope and the idempotency key are set.
type leaseCall struct {
	submission
	lease Lease
}

func (s *Store) newLeaseCall(intent string, lease Lease, c Commit) *leaseCall {
	call := &leaseCall{submission{Commit: c}, lease}
	if call.err = cmp.Or(s.Writable(), c.validateTexts()); c.IdempotencyKey != "" {
		request := newDigest()
		request.texts(intent, lease.ID, lease.TTL.String())
		call.name(request)
	}
	if call.err == nil && lease.TTL == 0 && !leaseID.MatchString(lease.ID) {
		call.err = errLeaseEnded(lease.ID)
	}
	return call
}

func (c *leaseCall) settle(o outcome) {
	c.err = (&answer{Outcome: o, Prepared: c.lease.ID}).refusal(&c.submission)
}

// finish returns a call's result.
func (s *Store) finish(ctx context.Context, call *leaseCall) (Lease, error) {
	if call.endedLease != "" {
		s.completeEnd(ctx, call.endedLease)
	}
	if call.err != nil {
		return Lease{}, call.err
	}
	return call.lease, nil
}

// leaseBatch bounds how long grants and renewals hold the lease lock.
const leaseBatch = 500

// Grant makes a renewable lease. c supplies the identity, the scope and the idempotency key.
func (s *Store) Grant(ctx context.Context, ttl time.Duration, c Commit) (_ Lease, err error) {
	if ttl, err = wholeTTL(ttl); err != nil {
		return Lease{}, err
	}
	call := s.newLeaseCall("grant", Lease{TTL: ttl, Renewable: true}, c)
	if call.err == nil {
		s.grants.Do(call)
	}
	return s.finish(ctx, call)
}

func (s *Store) grantAll(all []*leaseCall) {
	for calls := range slices.Chunk(all, leaseBatch) {
		var randoms, scopes []string
		var ttls []int64
		var keys, fingerprints [][]byte
		for _, call := range calls {
			randoms, scopes, ttls = append(randoms, rand.Text()[:16]), append(scopes, call.Scope), append(ttls, call.lease.TTL.Microseconds())
			keys, fingerprints = append(keys, []byte(call.idempotency)), append(fingerprints, call.fingerprint)
		}
		var answered []byte
		grant := s.routines.call(`CALL grant_leases($1::jsonb, $2::bigint, $3::text[], $4::bigint[], $5::text[], $6::bytea[], $7::bytea[])`,
			keyLimit(s.config.MaxLeases), randoms, ttls, scopes, keys, fingerprints).into(&answered)
		err := s.run(s.life, s.granting, grant)
		if sqlState(err) == pgerrcode.UniqueViolation {
			// A commit, under its other lock, has taken one of the idempotency keys.
			err = s.run(s.life, s.granting, grant)
		}
		var answers []answer
		if err == nil {
			err = json.Unmarshal(answered, &answers)
		}
		for i, call := range calls {
			if call.err = err; err == nil {
				call.lease.ID, call.lease.Expires = answers[i].Prepared, tidemark.TID(answers[i].TID).Time()
				call.settle(answers[i].Outcome)
			}
		}
	}
}

// Renew gives leases their whole ttl again, as durably as a commit, and returns a lease or an error for each. scope is as in a [Commit].
func (s *Store) Renew(ctx context.Context, scope string, ids ...string) ([]Lease, []error) {
	calls := make([]*leaseCall, len(ids))
	for i, id := range ids {
		calls[i] = s.newLeaseCall("renew", Lease{ID: id, Renewable: true}, Commit{Scope: scope})
	}
	s.renewals.Do(slices.DeleteFunc(slices.Clone(calls), func(call *leaseCall) bool { return call.err != nil })...)
	leases, errs := make([]Lease, len(ids)), make([]error, len(ids))
	for i, call := range calls {
		if len(calls) > 1 {
			// The others must not wait for the commit lock.
			call.endedLease = ""
		}
		leases[i], errs[i] = s.finish(ctx, call)
	}
	return leases, errs
}

// renewalPause keeps a stream of renewals from having the disk to itself, which commits wait for too.
const renewalPause = 2 * time.Millisecond

func (s *Store) renewAll(all []*leaseCall) {
	if len(all) > 1 {
		sleep(s.life, renewalPause, nil)
	}
	for calls := range slices.Chunk(all, leaseBatch) {
		ids, scopes := make([]string, len(calls)), make([]string, len(calls))
		for i, call := range calls {
			ids[i], scopes[i] = call.lease.ID, call.Scope
		}
		var clock int64
		var outcomes []string
		var ttls []int64
		err := s.run(s.life, s.renewing, s.routines.call(`CALL renew_leases($1::jsonb, $2::text[], $3::text[])`, ids, scopes).into(&clock, &outcomes, &ttls))
		for i, call := range calls {
			if call.err = err; err == nil {
				call.lease.TTL, call.lease.Expires = time.Duration(ttls[i])*time.Microsecond, tidemark.TID(clock+ttls[i]).Time()
				call.settle(outcome(outcomes[i]))
			}
		}
	}
}

// Revoke ends a lease and deletes its keys in one transaction, whose tid it returns: the last tid if there were none.
// Like a commit, it waits for the votes that lock them. c supplies the identity, the scope and the idempotency key.
func (s *Store) Revoke(ctx context.Context, id string, c Commit) (tidemark.TID, error) {
	call := s.newLeaseCall("revoke", Lease{ID: id}, c)
	var ended deletions
	deadline := time.Now().Add(2 * s.config.TransactionTimeout)
	for again, pause := call.err == nil, 5*time.Millisecond; again; pause = min(2*pause, 200*time.Millisecond) {
		unlocked := s.unlocked.wait()
		var o string
		call.err = s.run(context.WithoutCancel(ctx), s.revoking, s.routines.call(`CALL revoke_lease($1::jsonb, $2::text, $3::text, $4::text, $5::bytea, $6::bytea)`,
			id, c.Scope, c.Identity, []byte(call.idempotency), call.fingerprint).into(&o, &ended.storeID, &ended.lastTID))
		if call.err == nil {
			call.settle(outcome(o))
		}
		again = errors.Is(call.err, tidemark.ErrLocked) && time.Now().Before(deadline) && sleep(ctx, pause, unlocked)
	}
	if _, err := s.finish(ctx, call); err != nil {
		return 0, err
	}
	s.publish(ended)
	return tidemark.TID(*ended.lastTID), nil
}

const leaseSQL = `
	WITH present AS MATERIALIZED (SELECT clock_tid() AS clock)
	SELECT l.outcome::text, coalesce(l.ttl, 0), l.renewable IS TRUE,
	       coalesce(p.clock + l.deadline - CASE WHEN l.renewable THEN c.served_now ELSE c.elapsed_now END, 0),
	       ARRAY(SELECT k.key FROM keys_leased($1) k WHERE l.outcome = 'done' AND k.belongs),
	       coalesce((SELECT tid FROM transactions ORDER BY tid DESC LIMIT 1), 0), c.serial, pg_is_in_recovery()
	FROM present p, lease_time(p.clock) c, find_lease($1, $2) l`

// Lease returns a lease with its keys, in order. scope is as in a [Commit].
func (s *Store) Lease(ctx context.Context, id, scope string) (Lease, error) {
	parts := leaseID.FindStringSubmatch(id)
	if parts == nil {
		return Lease{}, errLeaseEnded(id)
	}
	call := &leaseCall{submission{Commit: Commit{Scope: scope}}, Lease{ID: id}}
	var o string
	var ttl, expires, serial int64
	var standby bool
	err := s.run(ctx, s.scans, s.routines.query(leaseSQL, id, scope).
		into(&o, &ttl, &call.lease.Renewable, &expires, &call.lease.Keys, (*int64)(&call.lease.AsOf), &serial, &standby))
	if err != nil {
		return Lease{}, err
	}
	known := int64(call.lease.AsOf)
	if parts[1] == "L" {
		known = serial
	}
	if made, _ := strconv.ParseInt(parts[2], 10, 64); standby && made > known {
		behind := tidemark.ErrBehind.Errorf("this node's standby has not heard of lease %q yet: try again shortly, or try a node on the primary", id)
		behind.LastTID = &call.lease.AsOf
		return Lease{}, behind
	}
	call.lease.TTL, call.lease.Expires = time.Duration(ttl)*time.Microsecond, tidemark.TID(expires).Time()
	call.settle(outcome(o))
	return s.finish(ctx, call)
}
