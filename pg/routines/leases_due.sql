-- The first leases of a queue whose deadlines a time has reached. The planner inlines it.
-- The queue's mark is at or below them all, past the dead rows of renewals and expiries.
CREATE FUNCTION leases_due(of_queue text, reached bigint, most int)
RETURNS TABLE (id text, place tid, deadline bigint, renewable boolean) LANGUAGE sql STABLE AS $$
    SELECT l.id, l.ctid, l.deadline, l.renewable FROM key_leases l
    WHERE l.queue = of_queue AND l.deadline <= reached AND l.deadline >= (SELECT m.value FROM mark_of(of_queue) m)
    ORDER BY l.deadline LIMIT most
$$;
