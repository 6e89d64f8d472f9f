-- Times out votes, oldest first, until it meets one that is not due. A later one that
-- is due times out when it is in someone's way. It returns whether it stopped short,
-- having done enough for one turn of the commit lock, which the caller holds.
CREATE FUNCTION expire_oldest_votes() RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    oldest text;
BEGIN
    FOR step IN 1 .. 100 LOOP
        SELECT l.prepared INTO oldest FROM prepared_locks l
        WHERE l.prepared >= (SELECT vote_stamp(m.value) FROM mark_of('votes') m) ORDER BY l.prepared LIMIT 1;
        IF vote_state(oldest) IS DISTINCT FROM 'timed_out' THEN RETURN false; END IF;
    END LOOP;
    RETURN true;
END $$;
