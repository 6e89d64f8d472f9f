-- The tests that ask for more than a key's newest revision.
CREATE FUNCTION store_allows(test check_test, subject text, since bigint) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    CASE test
    WHEN 'unfenced' THEN
        RETURN (SELECT s.fence_floor <= since FROM current_store() s) AND NOT EXISTS (
            SELECT FROM revisions f WHERE f.space = space_number('fences') AND f.tid > since AND starts_with(subject, f.key));
    WHEN 'not_packed' THEN
        RETURN (SELECT s.pack_tid <= since FROM current_store() s);
    END CASE;
END $$;
