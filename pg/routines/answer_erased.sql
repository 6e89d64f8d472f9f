-- Answers the submissions that would copy a revision whose value has been erased.
CREATE FUNCTION answer_erased(answers batch_answer[], writes batch_write[]) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    lacking record;
BEGIN
    FOR lacking IN
        SELECT w.n, w.key FROM unnest(writes) w
        WHERE w.copy_of IS NOT NULL
          AND (SELECT starts_with(r.blob, 'erased ') FROM revisions r WHERE r.space = w.space AND r.key = w.key AND r.tid = w.copy_of)
    LOOP
        answers[lacking.n] := coalesce(answers[lacking.n], new_answer(lacking.n, 'erased', prepared => lacking.key));
    END LOOP;
    RETURN answers;
END $$;
