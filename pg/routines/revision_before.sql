-- A key's newest revision before a tid, if it has one. The planner inlines it.
CREATE FUNCTION revision_before(of_space smallint, of_key text, before bigint)
RETURNS TABLE (tid bigint, deleted boolean) LANGUAGE sql STABLE AS $$
    SELECT r.tid, r.deleted FROM revisions r
    WHERE r.space = of_space AND r.key = of_key AND r.tid < before ORDER BY r.tid DESC LIMIT 1
$$;
