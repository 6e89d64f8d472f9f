-- The first leases of one kind whose deadlines a time has reached. The planner inlines it.
-- A mark is at or below them all, past the dead rows of renewals and expiries.
CREATE FUNCTION leases_due(of_kind boolean, reached bigint, most int)
RETURNS TABLE (id text, place tid, deadline bigint, renewable boolean) LANGUAGE sql STABLE AS $$
    SELECT l.id, l.ctid, l.deadline, l.renewable FROM key_leases l
    WHERE l.renewable = of_kind AND l.deadline <= reached
      AND l.deadline >= (SELECT m.value FROM mark_of(CASE WHEN of_kind THEN 'served' ELSE 'elapsed' END) m)
    ORDER BY l.deadline LIMIT most
$$;
