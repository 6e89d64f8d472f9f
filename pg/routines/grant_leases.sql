-- Makes renewable leases, while there are fewer than "most". An answer has the id as "prepared", and when it expires as "tid".
--
-- An id is L, the serial of the lease clock, "-" and a random part. The serial tells a standby whether it can know of the lease yet.
CREATE PROCEDURE grant_leases(
    settings jsonb, most bigint, randoms text[], ttls bigint[], prefixes text[], request_keys bytea[], fingerprints bytea[],
    INOUT answered json DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    present bigint;
    c       record;
    asked   record;
    request batch_request[];
    answers batch_answer[];
    answer  batch_answer;
    granted int := 0;
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    PERFORM lock_leases();
    present := clock_tid();
    SELECT * INTO c FROM lease_time(present);
    FOR asked IN SELECT * FROM unnest(randoms, ttls, prefixes, request_keys, fingerprints) a (random, ttl, prefix, key, fingerprint) LOOP
        request := CASE WHEN asked.key <> '' THEN ARRAY[ROW(1, asked.key, asked.fingerprint, false, NULL)::batch_request] END;
        answer := (answer_repeats(NULL, request))[1];
        IF answer.outcome IS NULL AND c.leases + granted >= most THEN
            answer := new_answer(1, 'too_many_leases');
        ELSIF answer.outcome IS NULL THEN
            answer := new_answer(1, 'done', present + asked.ttl, prepared => concat('L', c.serial + 1, '-', asked.random));
            INSERT INTO key_leases (id, deadline, ttl, renewable, queue, prefix)
            VALUES (answer.prepared, c.served_now + asked.ttl, asked.ttl, true, 'served', asked.prefix);
            PERFORM remember_answers(ARRAY[answer], request, 0, NULL);
            granted := granted + 1;
        END IF;
        answers := answers || answer;
    END LOOP;
    IF granted > 0 THEN PERFORM set_lease_clock(granted); END IF;
    answered := to_json(answers);
    PERFORM await_standby();
    COMMIT;
END $$;
