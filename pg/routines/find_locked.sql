-- Which of some objects a vote keeps from being deleted: a flag for each, or null for none. The caller holds the commit lock.
CREATE FUNCTION find_locked(keys text[]) RETURNS boolean[] LANGUAGE plpgsql AS $$
DECLARE
    writes  batch_write[];
    answers batch_answer[];
    locked  boolean[];
    rival   int;
BEGIN
    IF NOT EXISTS (SELECT FROM prepared_locks l WHERE l.prepared >= (SELECT vote_stamp(m.value) FROM mark_of('votes') m)) THEN RETURN NULL; END IF;
    writes := ARRAY(SELECT new_deletion(k.n::int, k.key) FROM unnest(keys) WITH ORDINALITY k (key, n));
    answers := answer_range_locks(answer_locked(NULL, writes, NULL, NULL), writes, NULL, NULL);
    FOR rival IN SELECT a.n FROM unnest(answers) a WHERE a.outcome = 'locked' LOOP
        IF locked IS NULL THEN locked := array_fill(false, ARRAY[cardinality(keys)]); END IF;
        locked[rival] := true;
    END LOOP;
    RETURN locked;
END $$;
