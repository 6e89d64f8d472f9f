-- The lease of an object's newest revision before a tid, if it has a revision. The planner inlines it.
CREATE FUNCTION lease_before(of_key text, before bigint DEFAULT 9223372036854775807) RETURNS TABLE (lease text) LANGUAGE sql STABLE AS $$
    SELECT r.etag FROM revisions r
    WHERE r.space = space_number('objects') AND r.key = of_key AND r.tid < before ORDER BY r.tid DESC LIMIT 1
$$;
