CREATE FUNCTION new_answer(
    n int, outcome commit_outcome, tid bigint DEFAULT 0, existed boolean DEFAULT false,
    prepared text DEFAULT NULL, failures bigint[] DEFAULT '{}', repeated boolean DEFAULT false
) RETURNS batch_answer LANGUAGE sql IMMUTABLE AS $$
    SELECT ROW(n, outcome, tid, existed, prepared, failures, repeated)::batch_answer
$$;
