-- A store's tables and functions, then the names of what pg/routines holds. This file is for reading:
-- tests compare it with a fresh and an upgraded database, and `go test ./pg -run Schema -update` rewrites it.

CREATE TABLE blob_chunks (
    blob text COLLATE "C" NOT NULL,
    start bigint NOT NULL,
    data bytea STORAGE EXTERNAL NOT NULL,
    FOREIGN KEY (blob) REFERENCES blobs(id),
    PRIMARY KEY (blob, start)
);

CREATE TABLE blobs (
    id text COLLATE "C" NOT NULL,
    state text NOT NULL,
    size bigint NOT NULL DEFAULT 0,
    expires_at timestamp with time zone,
    PRIMARY KEY (id),
    CHECK (state = ANY (ARRAY['open'::text, 'sealed'::text, 'dead'::text]))
);
CREATE INDEX blobs_by_expiry ON blobs USING btree (expires_at) WHERE expires_at IS NOT NULL;
CREATE INDEX blobs_dead ON blobs USING btree (id) WHERE state = 'dead'::text;

CREATE TABLE cache_access (
    space smallint NOT NULL,
    key text COLLATE "C" NOT NULL,
    accessed bigint NOT NULL,
    PRIMARY KEY (space, key)
);

CREATE TABLE idempotency (
    key bytea NOT NULL,
    fingerprint bytea NOT NULL,
    result bigint[] NOT NULL,
    prepared text,
    recorded_at timestamp with time zone NOT NULL DEFAULT now(),
    PRIMARY KEY (key)
);
CREATE INDEX idempotency_by_age ON idempotency USING btree (recorded_at);

CREATE TABLE key_leases (
    deadline bigint NOT NULL,
    ttl bigint NOT NULL,
    renewable boolean NOT NULL,
    queue text COLLATE "C" NOT NULL,
    id text COLLATE "C" NOT NULL,
    prefix text NOT NULL,
    PRIMARY KEY (id, deadline)
);
CREATE INDEX key_leases_by_deadline ON key_leases USING btree (queue, deadline);

CREATE TABLE lease_clock (
    serial bigint NOT NULL,
    at bigint NOT NULL,
    elapsed bigint NOT NULL,
    served bigint NOT NULL,
    leases bigint NOT NULL,
    PRIMARY KEY (serial)
);

CREATE TABLE leased_keys (
    awaited boolean NOT NULL DEFAULT false,
    lease text COLLATE "C" NOT NULL,
    key text COLLATE "C" NOT NULL,
    PRIMARY KEY (lease, key)
);
CREATE INDEX leased_keys_awaited ON leased_keys USING btree (key) WHERE awaited;

CREATE TABLE leases (
    name text NOT NULL,
    holder text NOT NULL,
    expires_at timestamp with time zone NOT NULL,
    PRIMARY KEY (name)
);

CREATE TABLE prepared (
    id text COLLATE "C" NOT NULL,
    state text NOT NULL,
    expires_at timestamp with time zone NOT NULL,
    tid bigint,
    "user" text,
    description text,
    meta text,
    identity text,
    PRIMARY KEY (id),
    CHECK (state = ANY (ARRAY['voted'::text, 'committed'::text, 'aborted'::text, 'timed_out'::text]))
);
CREATE INDEX prepared_ended ON prepared USING btree (expires_at) WHERE state <> 'voted'::text;
CREATE INDEX prepared_voted ON prepared USING btree (expires_at) WHERE state = 'voted'::text;

CREATE TABLE prepared_leases (
    prepared text COLLATE "C" NOT NULL,
    key text COLLATE "C" NOT NULL,
    lease text COLLATE "C" NOT NULL,
    prefix text NOT NULL,
    PRIMARY KEY (prepared, key)
);
CREATE INDEX prepared_leases_by_lease ON prepared_leases USING btree (lease, prepared);

CREATE TABLE prepared_locks (
    prepared text COLLATE "C" NOT NULL,
    space smallint NOT NULL,
    key text COLLATE "C" NOT NULL,
    exclusive boolean NOT NULL,
    PRIMARY KEY (space, key, prepared)
);
CREATE INDEX prepared_locks_by_owner ON prepared_locks USING btree (prepared);

CREATE TABLE prepared_writes (
    prepared text COLLATE "C" NOT NULL,
    "position" bigint NOT NULL,
    size bigint NOT NULL,
    deleted boolean NOT NULL,
    key text COLLATE "C" NOT NULL,
    content_type text,
    blob text COLLATE "C",
    value bytea STORAGE EXTERNAL,
    PRIMARY KEY (prepared, "position")
);
CREATE INDEX prepared_writes_by_blob ON prepared_writes USING btree (blob) WHERE blob IS NOT NULL;

CREATE TABLE revisions (
    tid bigint NOT NULL,
    size bigint NOT NULL,
    space smallint NOT NULL,
    deleted boolean NOT NULL,
    purged boolean NOT NULL,
    key text COLLATE "C" NOT NULL,
    content_type text,
    etag text,
    blob text COLLATE "C",
    value bytea STORAGE EXTERNAL,
    PRIMARY KEY (space, key, tid)
);
CREATE INDEX fences_by_tid ON revisions USING btree (tid) WHERE space = 4;
CREATE INDEX revisions_by_blob ON revisions USING btree (blob) WHERE blob IS NOT NULL;

CREATE TABLE schema_migrations (
    version bigint NOT NULL,
    dirty boolean NOT NULL,
    PRIMARY KEY (version)
);

CREATE TABLE store (
    only_row boolean NOT NULL DEFAULT true,
    store_id text NOT NULL DEFAULT gen_random_uuid(),
    pack_tid bigint NOT NULL DEFAULT 0,
    pack_horizon bigint NOT NULL DEFAULT 0,
    pack_progress bigint NOT NULL DEFAULT 0,
    trim_progress bigint NOT NULL DEFAULT 0,
    log_floor bigint NOT NULL DEFAULT 0,
    fence_floor bigint NOT NULL DEFAULT 0,
    CHECK (only_row),
    PRIMARY KEY (only_row)
);
CREATE INDEX store_newest ON store USING btree (pack_tid, pack_progress, trim_progress, log_floor, fence_floor);

CREATE TABLE store_marks (
    store oid NOT NULL,
    name text COLLATE "C" NOT NULL,
    value bigint NOT NULL,
    PRIMARY KEY (store, name, value)
);

CREATE TABLE store_secret (
    only_row boolean NOT NULL DEFAULT true,
    secret text NOT NULL DEFAULT ((gen_random_uuid())::text || (gen_random_uuid())::text),
    CHECK (only_row),
    PRIMARY KEY (only_row)
);

CREATE TABLE tokens (
    id text NOT NULL,
    hash bytea NOT NULL,
    name text NOT NULL,
    role text NOT NULL,
    prefix text NOT NULL,
    created_at timestamp with time zone NOT NULL DEFAULT now(),
    revoked_at timestamp with time zone,
    UNIQUE (hash),
    PRIMARY KEY (id),
    CHECK (role = ANY (ARRAY['read'::text, 'write'::text, 'admin'::text]))
);

CREATE TABLE transactions (
    tid bigint NOT NULL,
    changes text NOT NULL,
    "user" text,
    description text,
    meta text,
    identity text,
    PRIMARY KEY (tid)
);

CREATE FUNCTION clock_tid() RETURNS bigint AS $$
    SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint
$$;

CREATE FUNCTION current_store() RETURNS TABLE(store_id text, pack_tid bigint, pack_horizon bigint, pack_progress bigint, trim_progress bigint, log_floor bigint, fence_floor bigint) AS $$
    SELECT s.store_id, s.pack_tid, s.pack_horizon, s.pack_progress, s.trim_progress, s.log_floor, s.fence_floor FROM store s
    ORDER BY s.pack_tid DESC, s.pack_progress DESC, s.trim_progress DESC, s.log_floor DESC, s.fence_floor DESC LIMIT 1
$$;

CREATE FUNCTION lock_commits() RETURNS void AS $$
    SELECT pg_advisory_xact_lock(1953066341, 'store'::regclass::oid::int)
$$;

-- TYPE batch_answer
-- TYPE batch_blob
-- TYPE batch_check
-- TYPE batch_entry
-- TYPE batch_lease
-- TYPE batch_probe
-- TYPE batch_range
-- TYPE batch_request
-- TYPE batch_step
-- TYPE batch_write
-- TYPE check_test
-- TYPE commit_outcome
-- TYPE submission_kind
-- PROCEDURE abort_vote(settings jsonb, vote text, INOUT final_state text)
-- FUNCTION answer_awaited(answers batch_answer[], steps batch_step[], writes batch_write[], checks batch_check[], ranges batch_range[]) RETURNS batch_answer[]
-- FUNCTION answer_blobs(answers batch_answer[], needed batch_blob[]) RETURNS batch_answer[]
-- FUNCTION answer_checks(answers batch_answer[], checks batch_check[], base_tid bigint) RETURNS batch_answer[]
-- FUNCTION answer_erased(answers batch_answer[], writes batch_write[]) RETURNS batch_answer[]
-- FUNCTION answer_leases(answers batch_answer[], uses batch_lease[], writes batch_write[]) RETURNS batch_answer[]
-- FUNCTION answer_locked(answers batch_answer[], writes batch_write[], checks batch_check[], steps batch_step[]) RETURNS batch_answer[]
-- FUNCTION answer_range_locks(answers batch_answer[], writes batch_write[], ranges batch_range[], steps batch_step[]) RETURNS batch_answer[]
-- FUNCTION answer_ranges(answers batch_answer[], ranges batch_range[]) RETURNS batch_answer[]
-- FUNCTION answer_repeats(answers batch_answer[], requests batch_request[]) RETURNS batch_answer[]
-- FUNCTION any_lease(of_queue text) RETURNS TABLE(deadline bigint)
-- FUNCTION await_standby() RETURNS void
-- PROCEDURE begin_pack(settings jsonb, before bigint)
-- PROCEDURE begin_write(settings jsonb)
-- FUNCTION bind_leases(answers batch_answer[], uses batch_lease[], base_tid bigint) RETURNS void
-- PROCEDURE collect_votes(settings jsonb, INOUT more boolean)
-- PROCEDURE commit_batch(settings jsonb, vote_timeout interval, entries batch_entry[], writes batch_write[], payload bytea, needed_blobs batch_blob[], checks batch_check[], requests batch_request[], steps batch_step[], probes batch_probe[], ranges batch_range[], lease_uses batch_lease[], INOUT store_id text, INOUT previous_tid bigint, INOUT base_tid bigint, INOUT answered json, INOUT existed integer[])
-- PROCEDURE commit_deletions(numbers integer[], keys text[], descriptions text[], author text, requests batch_request[], INOUT store_id text, INOUT last_tid bigint)
-- PROCEDURE condemn_blobs(settings jsonb, since timestamp with time zone, most integer, INOUT examined integer, INOUT reached timestamp with time zone, INOUT dead text[])
-- FUNCTION end_vote(vote text, new_state text, new_tid bigint) RETURNS void
-- PROCEDURE erase_step(settings jsonb, of_key text, marker text, bound bigint, INOUT at_tid bigint, INOUT erased integer, INOUT released text[], INOUT began timestamp with time zone)
-- PROCEDURE expire_leases(settings jsonb, named text, INOUT store_id text, INOUT last_tid bigint, INOUT expired integer, INOUT more boolean)
-- FUNCTION expire_oldest_votes() RETURNS boolean
-- FUNCTION find_lease(of_id text, scope text) RETURNS TABLE(outcome commit_outcome, place tid, deadline bigint, ttl bigint, renewable boolean, postponed boolean, prefix text)
-- FUNCTION find_locked(keys text[]) RETURNS boolean[]
-- FUNCTION finish_vote(step batch_step, own_tid bigint) RETURNS batch_answer
-- FUNCTION first_within(keys text[], low text, high text) RETURNS text
-- FUNCTION free_cache_revisions(INOUT at_space smallint, INOUT at_key text, INOUT at_tid bigint) RETURNS record
-- PROCEDURE grant_leases(settings jsonb, most bigint, randoms text[], ttls bigint[], prefixes text[], request_keys bytea[], fingerprints bytea[], INOUT answered json)
-- FUNCTION keys_leased(of_id text) RETURNS TABLE(key text, place tid, belongs boolean)
-- FUNCTION keys_used(writes batch_write[], checks batch_check[]) RETURNS TABLE(n integer, space smallint, key text, writing boolean)
-- FUNCTION lease_before(of_key text, before bigint) RETURNS TABLE(lease text)
-- FUNCTION lease_named(named text, at_tid bigint) RETURNS text
-- FUNCTION lease_time(reading bigint) RETURNS TABLE(serial bigint, at bigint, elapsed bigint, served bigint, leases bigint, elapsed_now bigint, served_now bigint)
-- FUNCTION leases_due(of_queue text, reached bigint, most integer) RETURNS TABLE(id text, place tid, deadline bigint, renewable boolean)
-- FUNCTION lock_history() RETURNS void
-- FUNCTION lock_leases() RETURNS void
-- FUNCTION mark_of(which text) RETURNS TABLE(value bigint)
-- PROCEDURE move_lease_clock(settings jsonb, seen_at bigint, reading bigint, jump bigint, since_tid bigint, serving boolean, INOUT moved boolean)
-- FUNCTION new_answer(n integer, outcome commit_outcome, tid bigint, existed boolean, prepared text, failures bigint[], repeated boolean) RETURNS batch_answer
-- FUNCTION new_deletion(n integer, key text) RETURNS batch_write
-- FUNCTION pack_step(first bigint, last bigint, horizon bigint, keys text[], tids bigint[], cleared boolean[], OUT dropped bigint, OUT bytes bigint) RETURNS record
-- PROCEDURE postpone_leases(ids text[], whole boolean[], locked boolean[], INOUT places tid[], INOUT owners integer[], INOUT keys text[])
-- PROCEDURE prune_lease(settings jsonb, of_id text, INOUT pruned boolean)
-- FUNCTION raise_mark(which text, new_value bigint) RETURNS void
-- FUNCTION range_lock_before(vote text, bound text) RETURNS TABLE(high text)
-- FUNCTION range_space() RETURNS smallint
-- FUNCTION record_votes(answers batch_answer[], steps batch_step[], entries batch_entry[], writes batch_write[], payload bytea, checks batch_check[], ranges batch_range[], vote_timeout interval) RETURNS batch_answer[]
-- FUNCTION remember_answers(answers batch_answer[], requests batch_request[], base_tid bigint, existing integer[]) RETURNS void
-- PROCEDURE renew_leases(settings jsonb, ids text[], scopes text[], INOUT present bigint, INOUT outcomes text[], INOUT ttls bigint[])
-- FUNCTION revision_before(of_space smallint, of_key text, before bigint) RETURNS TABLE(tid bigint, deleted boolean)
-- PROCEDURE revoke_lease(settings jsonb, of_id text, scope text, author text, request_key bytea, fingerprint bytea, INOUT outcome text, INOUT store_id text, INOUT last_tid bigint)
-- FUNCTION set_lease_clock(more_leases bigint, new_at bigint, new_elapsed bigint, new_served bigint) RETURNS void
-- FUNCTION space_number(space text) RETURNS smallint
-- FUNCTION store_allows(test check_test, subject text, since bigint) RETURNS boolean
-- FUNCTION take_steps(answers batch_answer[], steps batch_step[], entries batch_entry[], writes batch_write[], previous_tid bigint, base_tid bigint) RETURNS batch_answer[]
-- FUNCTION trim_log(queue_size bigint, age bigint, goal bigint) RETURNS bigint
-- FUNCTION vote_stamp(tid bigint) RETURNS text
-- FUNCTION vote_state(vote text) RETURNS text
-- FUNCTION votes_leasing(of_id text) RETURNS TABLE(key text)
