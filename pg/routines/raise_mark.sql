-- Raises a mark by replacing its row, so that neither this nor a reader passes the dead ones.
CREATE FUNCTION raise_mark(which text, new_value bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    old_value bigint := (SELECT m.value FROM mark_of(which) m);
BEGIN
    IF new_value > old_value THEN
        INSERT INTO store_marks VALUES ('store'::regclass::oid, which, new_value) ON CONFLICT DO NOTHING;
        DELETE FROM store_marks m WHERE m.store = 'store'::regclass::oid AND m.name = which AND m.value = old_value;
    END IF;
END $$;
