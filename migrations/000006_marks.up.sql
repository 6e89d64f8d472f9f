-- An old snapshot, such as pg_dump's, keeps every dead row, and a scan pays for each
-- one it passes. What is read often must therefore be found newest first.
--
-- Nothing here waits for a running pg_dump, or minds being left over when a dump of
-- version 5 is restored with --clean.

-- These columns only rise, so the last entry is that of the row's newest version.
CREATE INDEX store_newest ON store (pack_tid, pack_progress, trim_progress, log_floor, fence_floor);

CREATE OR REPLACE FUNCTION current_store()
RETURNS TABLE (store_id text, pack_tid bigint, pack_horizon bigint, pack_progress bigint,
               trim_progress bigint, log_floor bigint, fence_floor bigint)
LANGUAGE sql STABLE AS $$
    SELECT s.store_id, s.pack_tid, s.pack_horizon, s.pack_progress, s.trim_progress, s.log_floor, s.fence_floor FROM store s
    ORDER BY s.pack_tid DESC, s.pack_progress DESC, s.trim_progress DESC, s.log_floor DESC, s.fence_floor DESC LIMIT 1
$$;

-- Numbers that rise too often to be kept in the store's row. A mark only saves
-- work: without it, that work starts further back.
CREATE TABLE IF NOT EXISTS store_marks (
    -- The table "store" as it was when the mark was made. A restore makes another, and so voids the marks.
    store oid    NOT NULL,
    name  text   COLLATE "C" NOT NULL,
    value bigint NOT NULL,
    PRIMARY KEY (store, name, value)
);

-- The key of the hash under which the gateway keeps its users' entries apart.
CREATE TABLE IF NOT EXISTS store_secret (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    secret   text    NOT NULL DEFAULT gen_random_uuid()::text || gen_random_uuid()::text
);
INSERT INTO store_secret DEFAULT VALUES ON CONFLICT DO NOTHING;

-- The sweep of a node that still runs schema version 5 can bring a purged entry
-- back, for every node. It now ends at once, and leaves the freeing to newer ones.
DO $do$ BEGIN
    IF to_regprocedure('free_cache_revisions(smallint, text, bigint)') IS NOT NULL THEN
        CREATE OR REPLACE PROCEDURE free_cache_revisions(INOUT at_space smallint, INOUT at_key text, INOUT at_tid bigint)
        LANGUAGE plpgsql AS $$ BEGIN at_space := NULL; END $$;
    END IF;
END $do$;
