-- Has a row unless a queue of leases is empty. The planner inlines it.
CREATE FUNCTION any_lease(of_queue text) RETURNS TABLE (deadline bigint) LANGUAGE sql STABLE AS $$
    SELECT l.deadline FROM key_leases l
    WHERE l.queue = of_queue AND l.deadline >= (SELECT m.value FROM mark_of(of_queue) m) ORDER BY l.deadline DESC LIMIT 1
$$;
