-- The number that the tables know a space by. The planner turns it into a constant.
CREATE FUNCTION space_number(space text) RETURNS smallint LANGUAGE sql IMMUTABLE AS $$
    SELECT (array_position(ARRAY['objects', 'bodies', 'properties', 'children', 'fences'], space) - 1)::smallint
$$;
