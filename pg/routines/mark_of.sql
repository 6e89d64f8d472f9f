-- A mark's value, or 0. It is a table of one row so that the planner inlines it.
CREATE FUNCTION mark_of(which text) RETURNS TABLE (value bigint) LANGUAGE sql STABLE AS $$
    SELECT coalesce((SELECT m.value FROM store_marks m
                     WHERE m.store = 'store'::regclass::oid AND m.name = which ORDER BY m.value DESC LIMIT 1), 0)
$$;
