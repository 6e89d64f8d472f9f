-- Keeps a step of a pack and one of an erase apart. A pack deletes rows by their place, and would miss one that had just moved.
CREATE FUNCTION lock_history() RETURNS void LANGUAGE sql AS $$
    SELECT pg_advisory_xact_lock(1953066341, 'revisions'::regclass::oid::int)
$$;
