-- Does what is particular to finishes, undos and commits that write nothing, if no rule has answered them.
CREATE FUNCTION take_steps(
    answers batch_answer[], steps batch_step[], entries batch_entry[], writes batch_write[], previous_tid bigint, base_tid bigint
) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    step     batch_step;
    -- What writes nothing takes place at last_tid, which covers the entries up to passed.
    last_tid bigint := previous_tid;
    passed   int := 0;
    undoing  boolean := false;
BEGIN
    FOREACH step IN ARRAY steps LOOP
        CONTINUE WHEN answers[step.n].outcome IS NOT NULL;
        WHILE entries[passed + 1].n < step.n LOOP
            passed := passed + 1;
            IF answers[entries[passed].n].outcome IS NULL THEN last_tid := base_tid + entries[passed].n; END IF;
        END LOOP;

        CASE step.kind
        WHEN 'check' THEN
            answers[step.n] := new_answer(step.n, 'done', last_tid);
        WHEN 'finish', 'recall' THEN
            answers[step.n] := finish_vote(step, CASE WHEN step.writes THEN base_tid + step.n ELSE last_tid END);
        WHEN 'undo' THEN
            undoing := true;
        END CASE;
    END LOOP;

    IF undoing THEN
        -- A copy has no lease.
        INSERT INTO revisions (tid, space, key, deleted, purged, size, content_type, blob, value)
        SELECT base_tid + w.n, r.space, r.key, r.deleted, r.purged, r.size, r.content_type, r.blob, r.value
        FROM unnest(writes) w,
             LATERAL (SELECT * FROM revisions r WHERE r.space = w.space AND r.key = w.key AND r.tid = w.copy_of LIMIT 1) r
        WHERE answers[w.n] IS NULL;
    END IF;
    RETURN answers;
END $$;
