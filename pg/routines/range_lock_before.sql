-- Where the last of a vote's ranges ends that begins before a bound or, given null, the last of all. The planner inlines it.
CREATE FUNCTION range_lock_before(vote text, bound text) RETURNS TABLE (high text) LANGUAGE sql STABLE AS $$
    SELECT split_part(l.key, E'\n', 3) FROM prepared_locks l
    WHERE l.space = ANY (ARRAY[range_space()]) AND l.key > vote COLLATE "C" AND l.key < (vote || coalesce(E'\n' || bound, E'\x0b')) COLLATE "C"
    ORDER BY l.space DESC, l.key DESC LIMIT 1
$$;
