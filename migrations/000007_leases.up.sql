-- Like migration 6, this alters no table: that would wait for a running pg_dump. So a
-- revision of an object has its lease in the column etag, which only the caches had used.
-- A key belongs to the lease that its newest revision names.

-- The two clocks that leases end by, in microseconds. Neither ever goes back, so a lease
-- whose deadline one has passed stays ended. Each change replaces the one row.
CREATE TABLE IF NOT EXISTS lease_clock (
    serial  bigint PRIMARY KEY,
    -- What clock_tid() gave when they last moved.
    at      bigint NOT NULL,
    -- Real time, without the jumps of the database's clock. It is for keys with a ttl.
    elapsed bigint NOT NULL,
    -- The same without outages. It is for renewable leases.
    served  bigint NOT NULL,
    -- How many renewable leases there are.
    leases  bigint NOT NULL
);
INSERT INTO lease_clock SELECT 0, 0, 0, 0, 0 WHERE NOT EXISTS (SELECT FROM lease_clock);

-- The table "leases" is another thing: it gives nodes their turns at a chore.
CREATE TABLE IF NOT EXISTS key_leases (
    -- A reading of the lease's clock. Renewals raise it, so the last entry of an id is its newest version.
    deadline  bigint  NOT NULL,
    ttl       bigint  NOT NULL,
    -- One that is not was made for the writes of a commit that gave a ttl.
    renewable boolean NOT NULL,
    -- The clock of its deadline: 'served' or 'elapsed'. With 'retry' it has ended, and
    -- its deadline is the elapsed time at which to try again to delete its keys.
    queue     text COLLATE "C" NOT NULL,
    id        text COLLATE "C" NOT NULL,
    -- That of its maker's credentials. All its keys begin with it.
    prefix    text    NOT NULL,
    PRIMARY KEY (id, deadline)
);
CREATE INDEX IF NOT EXISTS key_leases_by_deadline ON key_leases (queue, deadline);

-- Keys that have been written under a lease. Commits that use none leave this table alone, so a row may be out of date.
CREATE TABLE IF NOT EXISTS leased_keys (
    -- Its expiry waits for votes to end, and new ones wait for that.
    awaited boolean NOT NULL DEFAULT false,
    lease   text COLLATE "C" NOT NULL,
    key     text COLLATE "C" NOT NULL,
    PRIMARY KEY (lease, key)
);
CREATE INDEX IF NOT EXISTS leased_keys_awaited ON leased_keys (key) WHERE awaited;

-- The leases of the rows in prepared_writes.
CREATE TABLE IF NOT EXISTS prepared_leases (
    prepared text COLLATE "C" NOT NULL,
    key      text COLLATE "C" NOT NULL,
    lease    text COLLATE "C" NOT NULL,
    prefix   text NOT NULL,
    PRIMARY KEY (prepared, key)
);
CREATE INDEX IF NOT EXISTS prepared_leases_by_lease ON prepared_leases (lease, prepared);

-- Nodes may run as another role than the one that migrates. Whoever may use the tables of version 5 may use those made since.
DO $$
DECLARE
    statement text;
BEGIN
    FOR statement IN
        SELECT format('GRANT %s ON store_marks, store_secret, lease_clock, key_leases, leased_keys, prepared_leases TO %s',
                      a.privilege_type, coalesce(nullif(a.grantee, 0)::regrole::text, 'PUBLIC'))
        FROM pg_class c, aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) a
        WHERE c.oid = 'leases'::regclass AND a.grantee <> (SELECT relowner FROM pg_class WHERE oid = 'key_leases'::regclass)
    LOOP
        EXECUTE statement;
    END LOOP;
END $$;
