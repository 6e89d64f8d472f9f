-- The lease clock, and what its two times would be if it moved at a reading of the database's clock. The planner inlines it.
--
-- Nodes move it five times a second while there are renewable leases. A gap of over a second is
-- therefore an outage, and counts as one such turn: enough for leases to end however nodes come and go.
CREATE FUNCTION lease_time(reading bigint)
RETURNS TABLE (serial bigint, at bigint, elapsed bigint, served bigint, leases bigint, elapsed_now bigint, served_now bigint)
LANGUAGE sql STABLE AS $$
    SELECT c.serial, c.at, c.elapsed, c.served, c.leases, c.elapsed + greatest(reading - c.at, 0),
           c.served + CASE WHEN reading - c.at > 1000000 THEN 200000 ELSE greatest(reading - c.at, 0) END
    FROM lease_clock c ORDER BY c.serial DESC LIMIT 1
$$;
