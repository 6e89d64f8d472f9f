-- Orders grants, renewals and the moves of the lease clock, which thus need not take the commit lock. Who takes both takes that first.
CREATE FUNCTION lock_leases() RETURNS void LANGUAGE sql VOLATILE AS $$
    SELECT pg_advisory_xact_lock(1953066341, 'key_leases'::regclass::oid::int)
$$;
