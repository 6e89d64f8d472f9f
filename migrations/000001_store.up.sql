-- The store's one row. Commits never update it, so it gathers no dead versions.
CREATE TABLE store (
    only_row      boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    store_id      text   NOT NULL DEFAULT gen_random_uuid(),
    -- The earliest "before" that may be read.
    pack_tid      bigint NOT NULL DEFAULT 0,
    -- The newest transaction before pack_tid: the oldest cursor granted a replay.
    pack_horizon  bigint NOT NULL DEFAULT 0,
    -- How far pack has walked the log. It has work to do while below pack_horizon.
    pack_progress bigint NOT NULL DEFAULT 0,
    -- How far trim_log has walked it.
    trim_progress bigint NOT NULL DEFAULT 0,
    -- The log is complete from this entry on.
    log_floor     bigint NOT NULL DEFAULT 0,
    -- Fences and purge markers up to this tid may have been dropped.
    fence_floor   bigint NOT NULL DEFAULT 0
);
INSERT INTO store DEFAULT VALUES;

-- The log. A row names its own changes, so replay reads this table alone, and
-- dropping revisions leaves no hole in it.
CREATE TABLE transactions (
    tid         bigint PRIMARY KEY,
    -- A line per change: the space's number, + (written) or - (deleted), the key.
    changes     text NOT NULL,
    "user"      text,
    description text,
    meta        text,
    identity    text
);

-- Spaces: 0 objects, 1 bodies, 2 properties, 3 children, 4 fences.
CREATE TABLE revisions (
    tid          bigint   NOT NULL,
    size         bigint   NOT NULL,
    space        smallint NOT NULL,
    deleted      boolean  NOT NULL,
    -- A deletion that is not even listed as a tombstone.
    purged       boolean  NOT NULL,
    key          text COLLATE "C" NOT NULL,
    content_type text,
    etag         text,
    -- A value is either a blob or inline.
    blob         text COLLATE "C",
    value        bytea,
    PRIMARY KEY (space, key, tid)
);
-- Compressing would happen under the commit lock.
ALTER TABLE revisions ALTER value SET STORAGE EXTERNAL;
CREATE INDEX revisions_by_blob ON revisions (blob) WHERE blob IS NOT NULL;
CREATE INDEX fences_by_tid ON revisions (tid) WHERE space = 4;

CREATE TABLE blobs (
    id         text COLLATE "C" PRIMARY KEY,
    state      text NOT NULL CHECK (state IN ('open', 'sealed', 'dead')),
    size       bigint NOT NULL DEFAULT 0,
    -- When the collector next looks at it; null while a revision is known to use it.
    expires_at timestamptz
);
CREATE INDEX blobs_by_expiry ON blobs (expires_at) WHERE expires_at IS NOT NULL;
CREATE INDEX blobs_dead ON blobs (id) WHERE state = 'dead';

CREATE TABLE blob_chunks (
    blob  text COLLATE "C" NOT NULL REFERENCES blobs,
    -- The offset of the chunk's first byte in the blob.
    start bigint NOT NULL,
    data  bytea  NOT NULL,
    PRIMARY KEY (blob, start)
);
ALTER TABLE blob_chunks ALTER data SET STORAGE EXTERNAL;

CREATE TABLE idempotency (
    key         bytea PRIMARY KEY,
    fingerprint bytea NOT NULL,
    -- The transaction's part of what commit_batch returned.
    result      bigint[] NOT NULL,
    prepared    text,
    recorded_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX idempotency_by_age ON idempotency (recorded_at);

CREATE TABLE prepared (
    id          text COLLATE "C" PRIMARY KEY,
    state       text NOT NULL CHECK (state IN ('voted', 'committed', 'aborted', 'timed_out')),
    expires_at  timestamptz NOT NULL,
    tid         bigint,
    "user"      text,
    description text,
    meta        text,
    identity    text
);
CREATE INDEX prepared_voted ON prepared (expires_at) WHERE state = 'voted';
CREATE INDEX prepared_ended ON prepared (expires_at) WHERE state <> 'voted';

-- Locks and writes exist only while their transaction is in state 'voted'.
CREATE TABLE prepared_locks (
    prepared  text COLLATE "C" NOT NULL,
    space     smallint NOT NULL,
    key       text COLLATE "C" NOT NULL,
    exclusive boolean NOT NULL,
    PRIMARY KEY (space, key, prepared)
);
CREATE INDEX prepared_locks_by_owner ON prepared_locks (prepared);

CREATE TABLE prepared_writes (
    prepared     text COLLATE "C" NOT NULL,
    position     bigint NOT NULL,
    size         bigint NOT NULL,
    deleted      boolean NOT NULL,
    key          text COLLATE "C" NOT NULL,
    content_type text,
    blob         text COLLATE "C",
    value        bytea,
    PRIMARY KEY (prepared, position)
);
ALTER TABLE prepared_writes ALTER value SET STORAGE EXTERNAL;
CREATE INDEX prepared_writes_by_blob ON prepared_writes (blob) WHERE blob IS NOT NULL;

-- Chores that one node does at a time. Rows, because a session-level advisory
-- lock would not survive a transaction-mode pooler.
CREATE TABLE leases (
    name       text PRIMARY KEY,
    holder     text NOT NULL,
    expires_at timestamptz NOT NULL
);
