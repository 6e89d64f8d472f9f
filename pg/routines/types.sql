-- The arguments of commit_batch. A batch's submissions are numbered from 1, and
-- each row below belongs to submission n.

CREATE TYPE submission_kind AS ENUM ('commit', 'vote', 'finish', 'recall', 'check', 'undo');

CREATE TYPE check_test AS ENUM ('is_current', 'matches_one_of', 'exists', 'not_after', 'unfenced', 'not_packed');

CREATE TYPE commit_outcome AS ENUM (
    'done', 'conflict', 'locked', 'unknown_blob', 'packed', 'idempotency_mismatch',
    'timed_out', 'aborted', 'unknown_prepared', 'not_ended', 'undecided', 'erased',
    'lease_ended', 'foreign_lease', 'outside_lease', 'lease_full', 'not_renewable', 'too_many_leases');

-- What the log is to say of a submission that writes or votes.
CREATE TYPE batch_entry AS (n int, changes text, "user" text, description text, meta text, identity text);

-- A new revision. Unless it is a deletion, it has a blob, or the tid of a revision to copy, or the
-- start of its value in the batch's payload. Values inside records would be copied many times over.
-- An object's etag is the id in its batch_lease.
CREATE TYPE batch_write AS (
    n int, space smallint, key text, deleted boolean, purged boolean, size bigint,
    content_type text, etag text, blob text, copy_of bigint, start int);

-- A blob that a submission's writes need.
CREATE TYPE batch_blob AS (n int, id text);

-- A condition. Those of a submission stand together, and the last one says so.
CREATE TYPE batch_check AS (
    n int, last boolean,
    -- What a failure is reported by.
    position int,
    test check_test, space smallint, key text, tid bigint,
    -- What matches_one_of accepts.
    tids bigint[],
    -- A number for the key, and whether an earlier check has had it.
    slot int, seen boolean,
    -- The submissions that write the key between that check and this, and those of them that delete it.
    writers int[], deleters int[]);

-- A submission's idempotency key, and a digest of what it asks for. A derived one is made anew after a conflict.
-- tally is how many writes the node worked out for it, which a repeat is told again.
CREATE TYPE batch_request AS (n int, key bytea, fingerprint bytea, derived boolean, tally int);

-- The condition that no object from low up to high has changed after as_of.
CREATE TYPE batch_range AS (
    n int, position int, low text, high text, as_of bigint,
    -- The node has searched up to the tid "since" already, or has found the key "changed".
    since bigint, changed text,
    -- How many keys the submission may visit under the commit lock.
    budget int,
    -- If set, the range is no condition: it asks a vote to hold it against all others for that long.
    hold_ms int,
    -- A vote whose locks are the submission's own.
    holder text);

-- The keys, a line each, that a submission writes under one lease. lease_named explains the id.
CREATE TYPE batch_lease AS (
    n int, kind submission_kind, id text, keys text,
    -- The prefix of the caller's credentials.
    scope text,
    -- How many keys the lease may have. It is null if nothing is to be checked: for a ttl, and for a finish.
    most int);

-- A submission of another kind than commit. For a vote, prepared is the random part of its id.
CREATE TYPE batch_step AS (n int, kind submission_kind, prepared text, writes boolean);

-- Asks whether a key had a value before the submission wrote it.
CREATE TYPE batch_probe AS (n int, space smallint, key text);

-- The answer to a submission that adds nothing to the log.
CREATE TYPE batch_answer AS (
    n int, outcome commit_outcome,
    -- For a vote, when it expires.
    tid bigint,
    existed boolean,
    -- The id of a vote, or the key that a range's conflict or an erased value is about, or the id of a lease.
    prepared text,
    -- Two numbers for each check that failed: its position, negated for a range, and its key's tid or 0. For a repeated success, the tally.
    failures bigint[],
    -- The answer was given before, under the same idempotency key.
    repeated boolean);
