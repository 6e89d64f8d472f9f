-- Does what is particular to each kind of submission, for those that no rule has answered.
CREATE FUNCTION take_steps(
    answers batch_answer[], steps batch_step[], entries batch_entry[], writes batch_write[], payload bytea, checks batch_check[],
    previous_tid bigint, base_tid bigint, vote_timeout interval
) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    step    batch_step;
    own_tid bigint;
BEGIN
    FOREACH step IN ARRAY steps LOOP
        CONTINUE WHEN answers[step.n].outcome IS NOT NULL;
        own_tid := base_tid + step.n;
        IF NOT step.writes THEN
            -- It takes place at the last transaction before it.
            SELECT coalesce(base_tid + max(e.n), previous_tid) INTO own_tid
            FROM unnest(entries) e WHERE e.n < step.n AND answers[e.n] IS NULL;
        END IF;

        CASE step.kind
        WHEN 'check' THEN
            answers[step.n] := new_answer(step.n, 'done', own_tid);
        WHEN 'vote' THEN
            answers[step.n] := record_vote(step, entries, writes, payload, checks, clock_timestamp() + vote_timeout);
        WHEN 'finish', 'recall' THEN
            answers[step.n] := finish_vote(step, own_tid);
        WHEN 'undo' THEN
            INSERT INTO revisions (tid, space, key, deleted, purged, size, content_type, etag, blob, value)
            SELECT own_tid, r.space, r.key, r.deleted, r.purged, r.size, r.content_type, r.etag, r.blob, r.value
            FROM unnest(writes) w,
                 LATERAL (SELECT * FROM revisions r WHERE r.space = w.space AND r.key = w.key AND r.tid = w.copy_of LIMIT 1) r
            WHERE w.n = step.n;
        END CASE;
    END LOOP;
    RETURN answers;
END $$;
