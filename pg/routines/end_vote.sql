-- Ends an open vote, and moves the mark up to the oldest that remains. The caller holds the commit lock.
CREATE FUNCTION end_vote(vote text, new_state text, new_tid bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE prepared p SET state = new_state, tid = new_tid, "user" = NULL, description = NULL, meta = NULL WHERE p.id = vote;
    DELETE FROM prepared_locks l WHERE l.prepared = vote;
    DELETE FROM prepared_writes w WHERE w.prepared = vote;
    DELETE FROM prepared_leases l WHERE l.prepared = vote;

    PERFORM raise_mark('votes', coalesce(
        (SELECT left(l.prepared, length(vote_stamp(0)))::bigint FROM prepared_locks l
         WHERE l.prepared >= vote_stamp(m.value) AND l.prepared < '1' ORDER BY l.prepared LIMIT 1),
        greatest(clock_tid(), m.value + 1)))
    FROM mark_of('votes') m;
END $$;
