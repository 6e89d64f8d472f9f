-- Records successes and conflicts under their idempotency keys. Other outcomes may
-- pass, as may the conflict of a derived request, so a repeat is decided anew.
--
-- Nodes of every release read the result. It is: whether there was a conflict, the
-- tid, whether the key existed, the number of failed checks, and their failures, or else a tally.
-- Those of schema version 5 fail on a vote's record whose prepared is null.
CREATE FUNCTION remember_answers(answers batch_answer[], requests batch_request[], base_tid bigint, existing int[])
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO idempotency (key, fingerprint, prepared, result)
    SELECT r.key, r.fingerprint, CASE answers[r.n].outcome WHEN 'conflict' THEN coalesce(answers[r.n].prepared, '') ELSE answers[r.n].prepared END,
           CASE WHEN answers[r.n] IS NULL THEN ARRAY[0, base_tid + r.n, (r.n = ANY (existing) IS TRUE)::int, 0]
           ELSE ARRAY[(answers[r.n].outcome = 'conflict')::int, answers[r.n].tid, 0, cardinality(answers[r.n].failures) / 2]
                || answers[r.n].failures END
           || CASE WHEN r.tally IS NOT NULL THEN ARRAY[r.tally::bigint] END
    FROM (SELECT (unnest(requests)).*) r
    WHERE (answers[r.n].repeated OR answers[r.n].outcome NOT IN ('done', 'conflict')
           OR r.derived AND answers[r.n].outcome = 'conflict') IS NOT TRUE;
END $$;
