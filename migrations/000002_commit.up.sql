-- Whatever takes the commit lock is a procedure that commits by itself. The lock
-- is thus released before the server reads from or writes to the node again,
-- and a stalled node cannot hold up the others.

CREATE FUNCTION clock_tid() RETURNS bigint LANGUAGE sql VOLATILE AS $$
    SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint
$$;

-- Has each statement planned once, and in a way that still does when a table
-- that was small at the time has grown.
CREATE FUNCTION keep_plans_on_indexes(this_transaction_only boolean) RETURNS text LANGUAGE sql VOLATILE AS $$
    SELECT set_config('enable_seqscan', 'off', $1) || set_config('enable_bitmapscan', 'off', $1)
        || set_config('enable_hashjoin', 'off', $1) || set_config('enable_mergejoin', 'off', $1)
        || set_config('jit', 'off', $1) || set_config('plan_cache_mode', 'force_generic_plan', $1)
$$;

-- Gives the transaction the settings that the write path depends on, whatever
-- the database's defaults are.
CREATE PROCEDURE begin_write() LANGUAGE plpgsql AS $$
DECLARE
    ignored text;
BEGIN
    -- A stricter level would keep the snapshot taken before the lock was won.
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        COMMIT;
        SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
    END IF;
    IF current_setting('synchronous_commit') = 'off' THEN
        ignored := set_config('synchronous_commit', 'on', true);
    END IF;
    IF current_setting('enable_seqscan') = 'on' THEN
        ignored := keep_plans_on_indexes(true);
    END IF;
END $$;

-- Tids are chosen under this lock, which is held until the commit is visible.
-- That makes commit order tid order.
CREATE FUNCTION lock_commits() RETURNS void LANGUAGE sql VOLATILE AS $$
    SELECT pg_advisory_xact_lock(1953066341, 'store'::regclass::oid::int)
$$;

-- Ends a voted transaction. The caller holds the commit lock.
CREATE FUNCTION end_prepared(which text, new_state text, new_tid bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE prepared SET state = new_state, tid = new_tid, "user" = NULL, description = NULL, meta = NULL
    WHERE id = which;
    DELETE FROM prepared_locks WHERE prepared = which;
    DELETE FROM prepared_writes WHERE prepared = which;
END $$;

-- Timeouts are recorded, not just computed, so that a clock set back cannot
-- revive locks that a rival has already passed. The caller holds the commit lock.
CREATE FUNCTION expire_prepared() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    deadline timestamptz := clock_timestamp();
BEGIN
    PERFORM end_prepared(id, 'timed_out', NULL) FROM prepared WHERE state = 'voted' AND expires_at <= deadline;
END $$;

CREATE PROCEDURE abort_prepared(which text, INOUT final_state text DEFAULT NULL) LANGUAGE plpgsql AS $$
BEGIN
    CALL begin_write();
    PERFORM lock_commits();
    PERFORM expire_prepared();
    PERFORM end_prepared(id, 'aborted', NULL) FROM prepared WHERE id = which AND state = 'voted';
    -- An update, so that even a repeated answer waits for a synchronous standby.
    UPDATE prepared SET state = state WHERE id = which RETURNING state INTO final_state;
    COMMIT;
END $$;

-- Commits a batch of transactions, each with its own tid and its own outcome.
-- It looks up all keys at once, decides the transactions in order in memory, and
-- inserts for all of them at once. Arguments are parallel arrays:
--
--   k_*  a row per distinct key; k_lookup if its newest revision is needed
--   t_*  a row per transaction; its operations end at t_last_op
--   o_*  a row per operation on key o_key: a write, or a test against o_tid
--   w_*  a row per write of transaction w_txn; w_from copies an older value
--
-- Listeners are notified unless node is null.
-- An array that no row needs may be null. For each transaction, results gets:
-- outcome, tid, whether its first written key existed, n, and then n pairs of a
-- failed test's position in the transaction and the key's head. A head is the
-- tid of the key's newest revision, negated for a deletion; 0 if it has none.
CREATE PROCEDURE commit_batch(
    node text, vote_timeout interval,
    k_space smallint[], k_key text[], k_lookup boolean[],
    t_kind smallint[], t_last_op int[], t_changes text[],
    t_user text[], t_description text[], t_meta text[], t_identity text[],
    t_idempotency bytea[], t_fingerprint bytea[],
    o_key int[], o_test smallint[], o_tid bigint[],
    w_txn int[], w_space smallint[], w_key text[], w_deleted boolean[], w_purged boolean[], w_size bigint[],
    w_type text[], w_etag text[], w_blob text[], w_value bytea[], w_from bigint[],
    INOUT t_prepared text[],
    INOUT store_id text DEFAULT NULL, INOUT previous_tid bigint DEFAULT NULL, INOUT results bigint[] DEFAULT NULL
) LANGUAGE plpgsql AS $$
#variable_conflict use_column
DECLARE
    -- Kinds:    0 commit, 1 vote, 2 finish, 3 recall how a prepared transaction ended.
    -- Tests:    0 write, 1 is current, 2 matches one of, 3 exists, 4 not after,
    --           5 unfenced since, 6 not packed past.
    -- Outcomes: 0 done, 1 conflict, 2 done before, 3 locked, 4 unknown blob, 5 packed,
    --           6 idempotency mismatch, 7 timed out, 8 aborted, 9 unknown prepared, 10 not ended.
    last_tid   bigint;
    any_voted  boolean;
    any_fence  boolean := 4 = ANY (w_space);
    heads      bigint[];
    locks      smallint[]; -- per key: 0 free, 1 shared, 2 exclusive
    wanted     smallint[]; -- the same, as one vote needs them
    seen       boolean[];
    blobless   int[];
    tids       bigint[];   -- per transaction: its tid, if it writes now
    first_slot int[];      -- per transaction: its slice of results, if to be remembered
    last_slot  int[];
    first_op   int := 1;
    outcome    int;
    answer     bigint;
    existed    int;
    failed     bigint[];
    unmatched  bigint[];
    matched    boolean;
    head       bigint;
    test       smallint;
    earlier    record;
    expiry     timestamptz;
    ignored    text;
BEGIN
    CALL begin_write();
    ignored := lock_commits();

    SELECT s.store_id, coalesce((SELECT max(tid) FROM transactions), 0),
           EXISTS (SELECT FROM prepared WHERE state = 'voted'),
           ARRAY(SELECT CASE WHEN k.lookup THEN coalesce((
                     SELECT CASE WHEN r.deleted THEN -r.tid ELSE r.tid END FROM revisions r
                     WHERE r.space = k.space AND r.key = k.key ORDER BY r.tid DESC LIMIT 1), 0) ELSE 0 END
                 FROM (SELECT unnest(k_space) AS space, unnest(k_key) AS key, unnest(k_lookup) AS lookup) k)
    INTO store_id, last_tid, any_voted, heads FROM store s;
    previous_tid := last_tid;
    results := '{}';
    tids := array_fill(0::bigint, ARRAY[cardinality(t_kind)]);

    IF any_voted THEN
        PERFORM expire_prepared();
        locks := ARRAY(SELECT coalesce((SELECT max(l.exclusive::int + 1) FROM prepared_locks l
                                        WHERE l.space = k.space AND l.key = k.key), 0)
                       FROM unnest(k_space, k_key) k (space, key));
    END IF;
    IF t_idempotency IS NOT NULL THEN
        seen := ARRAY(SELECT (SELECT true FROM idempotency i WHERE i.key = t.key) FROM unnest(t_idempotency) t (key));
    END IF;
    IF w_blob IS NOT NULL THEN
        blobless := ARRAY(SELECT w.txn FROM unnest(w_txn, w_blob) w (txn, blob)
                          WHERE w.blob <> '' AND (SELECT b.state FROM blobs b WHERE b.id = w.blob) IS DISTINCT FROM 'sealed');
    END IF;

    FOR t IN 1 .. cardinality(t_kind) LOOP
        outcome := 0; answer := 0; existed := 0; failed := '{}';

        IF seen[t] THEN
            -- An update, so that this answer too waits for a synchronous standby:
            -- the first attempt may have been cut off while it waited.
            UPDATE idempotency SET recorded_at = recorded_at WHERE key = t_idempotency[t]
            RETURNING fingerprint, result, prepared INTO earlier;
            IF FOUND THEN
                IF earlier.fingerprint <> t_fingerprint[t] THEN
                    results := results || '{6,0,0,0}'::bigint[];
                ELSE
                    results := results || earlier.result;
                    IF t_kind[t] = 1 THEN t_prepared[t] := earlier.prepared; END IF;
                END IF;
                first_op := t_last_op[t] + 1;
                CONTINUE;
            END IF;
        END IF;

        IF t_kind[t] >= 2 THEN
            -- A finish is not checked again: its locks have kept the vote true.
            UPDATE prepared SET state = state WHERE id = t_prepared[t] RETURNING state, tid INTO earlier;
            outcome := CASE earlier.state WHEN 'voted' THEN CASE t_kind[t] WHEN 2 THEN 0 ELSE 10 END
                       WHEN 'committed' THEN 2 WHEN 'timed_out' THEN 7 WHEN 'aborted' THEN 8 ELSE 9 END;
            answer := coalesce(earlier.tid, 0);
        ELSIF t = ANY (blobless) THEN
            outcome := 4;
        ELSE
            matched := NULL;
            FOR o IN first_op .. t_last_op[t] LOOP
                test := o_test[o];
                IF locks[o_key[o]] > (test <> 0)::int THEN
                    outcome := 3;
                    EXIT;
                END IF;
                CONTINUE WHEN test = 0;
                head := heads[o_key[o]];
                IF test = 2 THEN
                    matched := coalesce(matched, false) OR (head > 0 AND head = o_tid[o]);
                    unmatched := ARRAY[o - first_op, head];
                ELSIF test = 5 THEN
                    IF (SELECT s.fence_floor > o_tid[o] OR EXISTS (
                            SELECT FROM revisions f
                            WHERE f.space = 4 AND f.tid > o_tid[o] AND starts_with(k_key[o_key[o]], f.key))
                        FROM store s)
                       OR any_fence AND EXISTS (
                            SELECT FROM unnest(w_txn, w_space, w_key) w (txn, space, key)
                            WHERE w.space = 4 AND tids[w.txn] > 0 AND starts_with(k_key[o_key[o]], w.key))
                    THEN
                        failed := failed || ARRAY[o - first_op, head];
                    END IF;
                ELSIF test = 6 THEN
                    IF (SELECT s.pack_tid > o_tid[o] FROM store s) THEN
                        outcome := 5;
                        EXIT;
                    END IF;
                ELSIF (test = 1 AND abs(head) <> o_tid[o] AND (o_tid[o] <> 0 OR head > 0))
                   OR (test = 3 AND head <= 0)
                   OR (test = 4 AND abs(head) > o_tid[o]) THEN
                    failed := failed || ARRAY[o - first_op, head];
                END IF;
            END LOOP;
            IF NOT matched THEN failed := failed || unmatched; END IF;
            IF outcome = 0 AND cardinality(failed) > 0 THEN outcome := 1; END IF;
        END IF;

        IF outcome = 0 AND t_kind[t] = 1 THEN
            expiry := clock_timestamp() + vote_timeout;
            answer := (extract(epoch FROM expiry) * 1000000)::bigint;
            INSERT INTO prepared (id, state, expires_at, "user", description, meta, identity)
            VALUES (t_prepared[t], 'voted', expiry, t_user[t], t_description[t], t_meta[t], t_identity[t]);
            wanted := array_fill(0::smallint, ARRAY[cardinality(k_space)]);
            locks := coalesce(locks, wanted);
            FOR o IN first_op .. t_last_op[t] LOOP
                wanted[o_key[o]] := greatest(wanted[o_key[o]], 1 + (o_test[o] = 0)::int);
                locks[o_key[o]] := greatest(locks[o_key[o]], wanted[o_key[o]]);
            END LOOP;
            INSERT INTO prepared_locks (prepared, space, key, exclusive)
            SELECT t_prepared[t], k.space, k.key, k.mode = 2
            FROM unnest(k_space, k_key, wanted) k (space, key, mode) WHERE k.mode > 0;
            INSERT INTO prepared_writes (prepared, position, size, deleted, key, content_type, blob, value)
            SELECT t_prepared[t], w.n, w.size, w.deleted, w.key, w.type, nullif(w.blob, ''), w.value
            FROM unnest(w_txn, w_size, w_deleted, w_key, w_type, w_blob, w_value)
                 WITH ORDINALITY w (txn, size, deleted, key, type, blob, value, n)
            WHERE w.txn = t;
        ELSIF outcome = 0 THEN
            -- Writes come first among a transaction's operations.
            IF first_op <= t_last_op[t] AND o_test[first_op] = 0 THEN
                last_tid := greatest(clock_tid(), last_tid + 1);
                tids[t] := last_tid;
                existed := (heads[o_key[first_op]] > 0)::int;
                FOR o IN first_op .. t_last_op[t] LOOP
                    EXIT WHEN o_test[o] <> 0;
                    -- For a write, o_tid is the sign of the new head.
                    heads[o_key[o]] := last_tid * o_tid[o];
                END LOOP;
            END IF;
            answer := last_tid;
            IF t_kind[t] = 2 THEN
                PERFORM end_prepared(t_prepared[t], 'committed', answer);
            END IF;
        END IF;

        IF outcome <= 1 AND t_idempotency IS NOT NULL THEN
            IF first_slot IS NULL THEN
                first_slot := array_fill(0, ARRAY[cardinality(t_kind)]);
                last_slot := first_slot;
            END IF;
            first_slot[t] := cardinality(results) + 1;
            last_slot[t] := first_slot[t] + 3 + cardinality(failed);
        END IF;
        results := results || (ARRAY[outcome, answer, existed, cardinality(failed) / 2] || failed);
        first_op := t_last_op[t] + 1;
    END LOOP;

    IF last_tid > previous_tid THEN
        INSERT INTO transactions (tid, changes, "user", description, meta, identity)
        SELECT * FROM (SELECT unnest(tids) AS tid, unnest(t_changes), unnest(t_user), unnest(t_description),
                              unnest(t_meta), unnest(t_identity)) t
        WHERE t.tid > 0;

        INSERT INTO revisions (tid, size, space, deleted, purged, key, content_type, etag, blob, value)
        SELECT tids[w.txn], w.size, w.space, w.deleted, w.purged IS TRUE, w.key, w.type, nullif(w.etag, ''),
               nullif(w.blob, ''), w.value
        FROM (SELECT unnest(w_txn) AS txn, unnest(w_size) AS size, unnest(w_space) AS space,
                     unnest(w_deleted) AS deleted, unnest(w_purged) AS purged, unnest(w_key) AS key,
                     unnest(w_type) AS type, unnest(w_etag) AS etag, unnest(w_blob) AS blob,
                     unnest(w_value) AS value, unnest(w_from) AS source) w
        WHERE tids[w.txn] > 0 AND coalesce(w.source, 0) = 0;

        IF w_from IS NOT NULL THEN
            INSERT INTO revisions (tid, size, space, deleted, purged, key, content_type, etag, blob, value)
            SELECT tids[w.txn], r.size, r.space, r.deleted, r.purged, r.key, r.content_type, r.etag, r.blob, r.value
            FROM unnest(w_txn, w_space, w_key, w_from) w (txn, space, key, source),
                 LATERAL (SELECT * FROM revisions r
                          WHERE r.space = w.space AND r.key = w.key AND r.tid = w.source LIMIT 1) r
            WHERE tids[w.txn] > 0;
        END IF;
        IF node IS NOT NULL THEN ignored := pg_notify('tidemark', node); END IF;
    END IF;

    IF first_slot IS NOT NULL THEN
        INSERT INTO idempotency (key, fingerprint, result, prepared)
        SELECT i.key, i.fingerprint, results[i.first:i.last], nullif(i.prepared, '')
        FROM (SELECT unnest(t_idempotency) AS key, unnest(t_fingerprint) AS fingerprint,
                     unnest(first_slot) AS first, unnest(last_slot) AS last, unnest(t_prepared) AS prepared) i
        WHERE i.key IS NOT NULL AND i.first > 0;
    END IF;
    COMMIT;
END $$;

-- commit_batch for a batch with nothing to decide: unconditional writes of inline
-- objects. Transaction n gets the tid base_tid + n. If a vote is open or an
-- idempotency key is known, it writes nothing and returns nulls.
--
--   t_*  a row per transaction; t_probe is a key to tell of whether it existed
--   w_*  a row per write of transaction w_txn; a null value is a deletion
CREATE PROCEDURE append_batch(
    node text, t_changes text[], t_user text[], t_description text[], t_meta text[], t_identity text[],
    t_probe text[], t_idempotency bytea[], t_fingerprint bytea[],
    w_txn int[], w_key text[], w_type text[], w_value bytea[],
    INOUT store_id text DEFAULT NULL, INOUT previous_tid bigint DEFAULT NULL,
    INOUT base_tid bigint DEFAULT NULL, INOUT existed boolean[] DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    ignored text;
BEGIN
    CALL begin_write();
    ignored := lock_commits();

    SELECT s.store_id, coalesce((SELECT max(tid) FROM transactions), 0) INTO store_id, previous_tid FROM store s
    WHERE NOT EXISTS (SELECT FROM prepared WHERE state = 'voted');
    IF t_idempotency IS NOT NULL THEN
        IF EXISTS (SELECT FROM idempotency WHERE key = ANY (t_idempotency)) THEN store_id := NULL; END IF;
    END IF;
    IF store_id IS NULL THEN
        COMMIT;
        RETURN;
    END IF;
    base_tid := greatest(clock_tid() - 1, previous_tid);

    INSERT INTO transactions (tid, changes, "user", description, meta, identity)
    SELECT base_tid + t, t_changes[t], t_user[t], t_description[t], t_meta[t], t_identity[t]
    FROM (SELECT generate_subscripts(t_changes, 1) AS t) t;

    INSERT INTO revisions (tid, size, space, deleted, purged, key, content_type, value)
    SELECT base_tid + w_txn[w], coalesce(octet_length(w_value[w]), 0), 0, w_value[w] IS NULL, false, w_key[w], w_type[w], w_value[w]
    FROM (SELECT generate_subscripts(w_txn, 1) AS w) w;

    IF t_probe IS NOT NULL THEN
        SELECT array_agg((SELECT NOT r.deleted FROM revisions r
                          WHERE r.space = 0 AND r.key = t_probe[t] AND r.tid < base_tid + t
                          ORDER BY r.tid DESC LIMIT 1) IS TRUE)
        INTO existed FROM (SELECT generate_subscripts(t_probe, 1) AS t) t;
    END IF;
    IF t_idempotency IS NOT NULL THEN
        INSERT INTO idempotency (key, fingerprint, result)
        SELECT t_idempotency[t], t_fingerprint[t], ARRAY[0, base_tid + t, (existed[t] IS TRUE)::int, 0]
        FROM (SELECT generate_subscripts(t_idempotency, 1) AS t) t
        WHERE t_idempotency[t] IS NOT NULL;
    END IF;
    IF node IS NOT NULL THEN ignored := pg_notify('tidemark', node); END IF;
    COMMIT;
END $$;
