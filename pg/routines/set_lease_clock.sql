-- Replaces the lease clock's row, and keeps what is not given. The caller holds the lease lock.
CREATE FUNCTION set_lease_clock(
    more_leases bigint DEFAULT 0, new_at bigint DEFAULT NULL, new_elapsed bigint DEFAULT NULL, new_served bigint DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    WITH replaced AS (DELETE FROM lease_clock WHERE serial = (SELECT c.serial FROM lease_time(0) c) RETURNING *)
    INSERT INTO lease_clock
    SELECT serial + 1, coalesce(new_at, at), coalesce(new_elapsed, elapsed), coalesce(new_served, served), leases + more_leases FROM replaced;
END $$;
