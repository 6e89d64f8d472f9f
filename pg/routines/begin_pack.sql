-- Raises pack_tid. From this commit on, every node refuses reads of the state
-- that pack_step is about to remove.
CREATE PROCEDURE begin_pack(settings jsonb, before bigint) LANGUAGE plpgsql AS $$
DECLARE
    bound bigint;
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    -- The row first, so that the commit lock is not held while waiting for it.
    -- Locking it is a write, so a repeat too waits for a synchronous standby.
    PERFORM FROM store FOR UPDATE;
    -- An undo under way has been promised the revisions it copies.
    PERFORM lock_commits();
    bound := least(before, (SELECT coalesce(max(tid), -1) + 1 FROM transactions));
    UPDATE store
    SET pack_tid = bound,
        pack_horizon = greatest(pack_horizon, (SELECT max(tid) FROM transactions WHERE tid < bound))
    WHERE pack_tid < bound;
    COMMIT;
END $$;
