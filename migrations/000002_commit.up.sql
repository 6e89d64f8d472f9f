-- What the nodes of all releases must agree on: the clock that tids come from, and
-- the lock they are chosen under. Each release installs its other routines itself,
-- from pg/routines.

CREATE FUNCTION clock_tid() RETURNS bigint LANGUAGE sql VOLATILE AS $$
    SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint
$$;

-- Tids are chosen under this lock, which is held until the commit is visible.
-- That makes commit order tid order.
CREATE FUNCTION lock_commits() RETURNS void LANGUAGE sql VOLATILE AS $$
    SELECT pg_advisory_xact_lock(1953066341, 'store'::regclass::oid::int)
$$;
