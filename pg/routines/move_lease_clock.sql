-- Moves the lease clock, unless another node has since this one found it at "seen_at". The node has just read the
-- database's clock, and by its own has found that to have jumped by "jump" since the log ended at "since_tid".
-- "serving" is false if its last move failed: while a synchronous standby is away, moves are made but no renewal succeeds.
CREATE PROCEDURE move_lease_clock(
    settings jsonb, seen_at bigint, reading bigint, jump bigint, since_tid bigint, serving boolean, INOUT moved boolean DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    present bigint;
    c       record;
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    IF jump <> 0 THEN PERFORM lock_commits(); END IF;
    PERFORM lock_leases();
    present := clock_tid();
    SELECT * INTO c FROM lease_time(present - jump);
    -- No node has vouched for a time that is far from its reading.
    moved := c.at = seen_at AND present - reading BETWEEN 0 AND 1000000;
    IF moved THEN
        PERFORM set_lease_clock(0, present, c.elapsed_now, CASE WHEN serving AND jump = 0 THEN c.served_now END);
    END IF;
    IF moved AND jump <> 0 THEN
        -- Keys that were given a ttl since then may have had it counted from the wrong time. It starts again.
        -- The sums keep the plan on the range of ids.
        UPDATE key_leases l SET deadline = c.elapsed_now + l.ttl
        WHERE l.id >= (since_tid + 1)::text AND l.id < 'L' AND l.deadline - c.elapsed > 0 AND l.queue || '' = 'elapsed';
    END IF;
    COMMIT;
END $$;
