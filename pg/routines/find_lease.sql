-- One row: whether credentials with the prefix "scope" may use a lease and, unless its keys are gone, the lease. The planner inlines it.
CREATE FUNCTION find_lease(of_id text, scope text)
RETURNS TABLE (outcome commit_outcome, place tid, deadline bigint, ttl bigint, renewable boolean, postponed boolean, prefix text)
LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN l.place IS NULL OR l.postponed OR l.deadline <= CASE WHEN l.renewable THEN c.served ELSE c.elapsed END THEN 'lease_ended'
                WHEN starts_with(l.prefix, scope) THEN 'done' ELSE 'foreign_lease' END::commit_outcome, l.*
    FROM lease_time(0) c LEFT JOIN LATERAL (
        SELECT k.ctid AS place, k.deadline, k.ttl, k.renewable, k.queue = 'retry' AS postponed, k.prefix FROM key_leases k
        WHERE k.id = of_id ORDER BY k.deadline DESC LIMIT 1) l ON true
$$;
