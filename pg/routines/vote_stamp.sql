-- A vote's id begins with a stamp, and the mark "votes" is at or below the stamp of every
-- open vote. Searches for locks start there, past the dead rows of the votes before.
--
-- A stamp begins with 0. The ids of schema version 5 have none, and sort above them all.
CREATE FUNCTION vote_stamp(tid bigint) RETURNS text LANGUAGE sql STABLE AS $$
    SELECT lpad(tid::text, 20, '0')
$$;
