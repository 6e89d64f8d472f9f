-- Forgets the keys that have left a lease, and returns whether there were any. It searches for them before it takes the commit lock.
CREATE PROCEDURE prune_lease(settings jsonb, of_id text, INOUT pruned boolean DEFAULT NULL) LANGUAGE plpgsql AS $$
DECLARE
    gone text[];
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    gone := ARRAY(SELECT k.key FROM keys_leased(of_id) k WHERE NOT k.belongs);
    pruned := gone <> '{}';
    IF pruned THEN
        PERFORM lock_commits();
        DELETE FROM leased_keys WHERE ctid = ANY (ARRAY(
            SELECT (SELECT k.ctid FROM leased_keys k WHERE k.lease = of_id AND k.key = g.key) FROM unnest(gone) g (key)
            WHERE (SELECT r.lease FROM lease_before(g.key) r) IS DISTINCT FROM of_id));
    END IF;
    COMMIT;
END $$;
