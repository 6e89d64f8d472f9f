-- Answers the submissions that need a blob which is unknown, unfinished or dead.
CREATE FUNCTION answer_blobs(answers batch_answer[], needed batch_blob[]) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    lacking int;
BEGIN
    FOR lacking IN
        SELECT u.n FROM unnest(needed) u WHERE (SELECT b.state FROM blobs b WHERE b.id = u.id) IS DISTINCT FROM 'sealed'
    LOOP
        answers[lacking] := coalesce(answers[lacking], new_answer(lacking, 'unknown_blob'));
    END LOOP;
    RETURN answers;
END $$;
