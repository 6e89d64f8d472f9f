-- Answers the submissions whose idempotency key is known. remember_answers has the stored form.
CREATE FUNCTION answer_repeats(answers batch_answer[], requests batch_request[]) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    known record;
BEGIN
    -- Hardly any key is known, and this costs less than opening the loop.
    IF NOT EXISTS (SELECT FROM (SELECT (unnest(requests)).key) r WHERE (SELECT true FROM idempotency i WHERE i.key = r.key)) THEN
        RETURN answers;
    END IF;
    FOR known IN
        SELECT r.n, i.result, i.prepared, i.fingerprint = r.fingerprint AS same_request
        FROM (SELECT (unnest(requests)).*) r, LATERAL (SELECT * FROM idempotency i WHERE i.key = r.key LIMIT 1) i
    LOOP
        IF known.same_request THEN
            answers[known.n] := new_answer(
                known.n, CASE WHEN known.result[1] = 1 THEN 'conflict' ELSE 'done' END::commit_outcome,
                tid => known.result[2], existed => known.result[3] = 1, failures => known.result[5:],
                prepared => known.prepared, repeated => true);
        ELSE
            answers[known.n] := new_answer(known.n, 'idempotency_mismatch');
        END IF;
    END LOOP;
    RETURN answers;
END $$;
