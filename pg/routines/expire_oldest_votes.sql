-- Times out votes, oldest first, until it meets one that is not due. A later one that
-- is due times out when it is in someone's way. The caller holds the commit lock.
CREATE FUNCTION expire_oldest_votes() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    oldest text;
BEGIN
    FOR step IN 1 .. 100 LOOP
        SELECT l.prepared INTO oldest FROM prepared_locks l
        WHERE l.prepared >= (SELECT vote_stamp(m.value) FROM mark_of('votes') m) ORDER BY l.prepared LIMIT 1;
        EXIT WHEN oldest IS NULL OR vote_state(oldest) IS DISTINCT FROM 'timed_out';
    END LOOP;
END $$;
