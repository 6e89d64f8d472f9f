-- The keys that each submission writes or checks. The planner inlines it.
CREATE FUNCTION keys_used(writes batch_write[], checks batch_check[])
RETURNS TABLE (n int, space smallint, key text, writing boolean) LANGUAGE sql IMMUTABLE AS $$
    SELECT w.n, w.space, w.key, true FROM unnest(writes) w UNION ALL SELECT c.n, c.space, c.key, false FROM unnest(checks) c
$$;
