-- A vote's state, or null if there is no such vote. The caller holds the commit lock.
--
-- A timeout is recorded, not just computed, so that a clock set back cannot revive
-- locks that a rival has already passed.
CREATE FUNCTION vote_state(vote text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    stored record;
BEGIN
    SELECT p.state, p.expires_at INTO stored FROM prepared p WHERE p.id = vote;
    IF stored.state = 'voted' AND stored.expires_at <= clock_timestamp() THEN
        PERFORM end_vote(vote, 'timed_out', NULL);
        RETURN 'timed_out';
    END IF;
    RETURN stored.state;
END $$;
