-- Moves the lease clock, unless another node has since this one found it at "seen_at". The node has just read the
-- database's clock, and by its own has found that to have jumped by "jump" since the log ended at "since_tid".
CREATE PROCEDURE move_lease_clock(
    settings jsonb, seen_at bigint, reading bigint, jump bigint, since_tid bigint, INOUT moved boolean DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    present bigint;
    c       record;
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    IF jump <> 0 THEN PERFORM lock_commits(); END IF;
    PERFORM lock_leases();
    present := clock_tid();
    -- No node has vouched for a reading that is far from the one it sent.
    IF present - reading BETWEEN 0 AND 1000000 THEN reading := present; END IF;
    SELECT * INTO c FROM lease_time(reading - jump);
    moved := c.at = seen_at;
    IF moved THEN
        PERFORM set_lease_clock(0, reading, c.elapsed_now, CASE WHEN jump = 0 THEN c.served_now END);
    END IF;
    IF moved AND jump <> 0 THEN
        -- Keys that were given a ttl since then may have had it counted from the wrong time. It starts again.
        UPDATE key_leases l SET deadline = (SELECT t.elapsed_now FROM lease_time(present) t) + l.ttl
        WHERE l.id >= (since_tid + 1)::text AND l.id < 'L' AND l.deadline - c.elapsed > 0 AND NOT l.postponed;
    END IF;
    COMMIT;
END $$;
