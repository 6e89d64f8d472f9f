CREATE FUNCTION new_deletion(n int, key text) RETURNS batch_write LANGUAGE sql IMMUTABLE AS $$
    SELECT ROW(n, space_number('objects'), key, true, false, 0, NULL, NULL, NULL, NULL, NULL)::batch_write
$$;
