-- Answers the submissions that have a check which does not hold. It goes in order, so
-- that each check sees the writes of the submissions before it that went ahead.
CREATE FUNCTION answer_checks(answers batch_answer[], checks batch_check[], base_tid bigint) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    c        record;    -- a check, with the tid of its key's newest revision and whether that has a value
    writer   int;
    written  bigint[];  -- by slot: the same, once the batch has written the key
    alive    boolean[];
    holds    boolean;
    failures bigint[];
BEGIN
    FOR c IN
        SELECT k.*, coalesce(r.tid, 0) AS newest, r.deleted IS FALSE AS live
        FROM (SELECT (unnest(checks)).*) k LEFT JOIN LATERAL revision_before(k.space, k.key, base_tid + 1) r ON true
    LOOP
        IF c.slot IS NOT NULL THEN
            FOREACH writer IN ARRAY coalesce(c.writers, '{}') LOOP
                CONTINUE WHEN answers[writer].outcome IS NOT NULL;
                written[c.slot] := base_tid + writer;
                alive[c.slot] := (writer = ANY (c.deleters)) IS NOT TRUE;
            END LOOP;
            c.newest := coalesce(written[c.slot], c.newest);
            c.live := coalesce(alive[c.slot], c.live);
        END IF;
        CONTINUE WHEN answers[c.n].outcome IS NOT NULL;

        holds := CASE c.test
            WHEN 'is_current'     THEN c.newest = c.tid OR (c.tid = 0 AND NOT c.live)
            WHEN 'matches_one_of' THEN c.live AND c.newest = ANY (c.tids)
            WHEN 'exists'         THEN c.live
            WHEN 'not_after'      THEN c.newest <= c.tid
            ELSE store_allows(c.test, c.key, c.tid)
        END;

        -- These two come first among a submission's checks, so they leave no failures behind.
        IF NOT holds AND c.test IN ('not_packed', 'blob_sealed') THEN
            answers[c.n] := new_answer(c.n, CASE c.test WHEN 'not_packed' THEN 'packed' ELSE 'unknown_blob' END::commit_outcome);
        ELSIF NOT holds THEN
            failures := failures || c.position::bigint;
            failures := failures || CASE WHEN c.live THEN c.newest ELSE 0 END;
        END IF;
        IF c.last AND failures IS NOT NULL THEN
            answers[c.n] := new_answer(c.n, 'conflict', failures => failures);
            failures := NULL;
        END IF;
    END LOOP;
    RETURN answers;
END $$;
