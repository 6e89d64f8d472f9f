-- The space of the rows in prepared_locks that lock a range of objects. Their key is three lines: the
-- vote's id, so that a search passes no lock from before the oldest open vote, and the range's two bounds.
-- A vote's ranges do not touch.
CREATE FUNCTION range_space() RETURNS smallint LANGUAGE sql IMMUTABLE AS $$ SELECT -1::smallint $$;
