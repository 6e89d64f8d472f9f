-- The first of some keys, which are distinct and in byte order, that lies from low up to high.
CREATE FUNCTION first_within(keys text[], low text, high text) RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    up_to_low int := width_bucket(low COLLATE "C", keys);
    key       text := CASE WHEN keys[up_to_low] = low THEN low ELSE keys[up_to_low + 1] END;
BEGIN
    RETURN CASE WHEN key COLLATE "C" < high THEN key END;
END $$;
