-- The keys that open votes are to write under a lease. The planner inlines it.
CREATE FUNCTION votes_leasing(of_id text) RETURNS TABLE (key text) LANGUAGE sql STABLE AS $$
    SELECT p.key FROM prepared_leases p
    WHERE p.lease = of_id AND p.prepared >= (SELECT vote_stamp(m.value) FROM mark_of('votes') m) ORDER BY p.lease, p.prepared
$$;
