-- Records successes and conflicts under their idempotency keys. Other outcomes may
-- pass, so a repeat is decided anew.
--
-- Nodes of every release read the result. It is: whether there was a conflict, the
-- tid, whether the key existed, the number of failed checks, and their failures.
CREATE FUNCTION remember_answers(answers batch_answer[], requests batch_request[], base_tid bigint, existing int[])
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO idempotency (key, fingerprint, prepared, result)
    SELECT r.key, r.fingerprint, (r.a).prepared,
           ARRAY[((r.a).outcome = 'conflict')::int, (r.a).tid, (r.a).existed::int, cardinality((r.a).failures) / 2] || (r.a).failures
    FROM (SELECT q.*, coalesce(answers[q.n], new_answer(q.n, 'done', base_tid + q.n, (q.n = ANY (existing)) IS TRUE)) AS a
          FROM (SELECT (unnest(requests)).*) q OFFSET 0) r
    WHERE (r.a).outcome IN ('done', 'conflict') AND NOT (r.a).repeated;
END $$;
