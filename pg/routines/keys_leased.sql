-- The keys that have been written under a lease, in order, and whether each still belongs to it. The planner inlines it.
CREATE FUNCTION keys_leased(of_id text) RETURNS TABLE (key text, place tid, belongs boolean) LANGUAGE sql STABLE AS $$
    SELECT k.key, k.ctid, (SELECT r.lease = of_id FROM lease_before(k.key) r) IS TRUE FROM leased_keys k WHERE k.lease = of_id ORDER BY k.key
$$;
