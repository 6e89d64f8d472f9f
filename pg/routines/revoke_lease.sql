-- Ends a lease and deletes its keys, in one transaction or not at all.
CREATE PROCEDURE revoke_lease(
    settings jsonb, of_id text, scope text, author text, request_key bytea, fingerprint bytea,
    INOUT outcome text DEFAULT NULL, INOUT store_id text DEFAULT NULL, INOUT last_tid bigint DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    request batch_request[] := CASE WHEN request_key <> '' THEN ARRAY[ROW(1, request_key, fingerprint, false, NULL)::batch_request] END;
    answer  batch_answer;
    l       record;
    keys    text[];
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    PERFORM lock_commits();
    PERFORM lock_leases();
    answer := (answer_repeats(NULL, request))[1];
    SELECT * INTO l FROM find_lease(of_id, scope);
    outcome := coalesce(answer.outcome, l.outcome);
    IF answer.outcome IS NOT NULL OR outcome <> 'done' THEN
        SELECT s.store_id, answer.tid INTO store_id, last_tid FROM current_store() s;
        PERFORM await_standby();
        COMMIT;
        RETURN;
    END IF;

    keys := ARRAY(SELECT k.key FROM keys_leased(of_id) k WHERE k.belongs);
    IF find_locked(keys) IS NOT NULL THEN
        outcome := 'locked';
        COMMIT;
        RETURN;
    END IF;
    DELETE FROM leased_keys WHERE lease = of_id;
    DELETE FROM key_leases WHERE ctid = l.place;
    IF l.renewable THEN PERFORM set_lease_clock(-1); END IF;
    CALL commit_deletions(array_fill(1, ARRAY[cardinality(keys)]), keys, ARRAY['lease ' || of_id || ' was revoked'], nullif(author, ''), request, store_id, last_tid);
END $$;
