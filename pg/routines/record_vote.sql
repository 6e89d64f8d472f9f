-- Keeps a submission's writes for its finish, and locks its keys: exclusively those that it writes.
CREATE FUNCTION record_vote(
    step batch_step, entries batch_entry[], writes batch_write[], payload bytea, checks batch_check[], expiry timestamptz
) RETURNS batch_answer LANGUAGE plpgsql AS $$
DECLARE
    vote text;
BEGIN
    INSERT INTO prepared AS p (id, state, expires_at, "user", description, meta, identity)
    SELECT vote_stamp(greatest(clock_tid(), m.value)) || step.prepared, 'voted', expiry, e."user", e.description, e.meta, e.identity
    FROM unnest(entries) e, mark_of('votes') m WHERE e.n = step.n
    RETURNING p.id INTO vote;

    INSERT INTO prepared_locks (prepared, space, key, exclusive)
    SELECT vote, k.space, k.key, bool_or(k.writing)
    FROM (SELECT w.n, w.space, w.key, true AS writing FROM unnest(writes) w
          UNION ALL SELECT c.n, c.space, c.key, false FROM unnest(checks) c WHERE c.test <> 'blob_sealed') k
    WHERE k.n = step.n GROUP BY k.space, k.key;

    INSERT INTO prepared_writes (prepared, position, size, deleted, key, content_type, blob, value)
    SELECT vote, w.ordinality, w.size, w.deleted, w.key, w.content_type, w.blob, substr(payload, w.start, w.size::int)
    FROM unnest(writes) WITH ORDINALITY w WHERE w.n = step.n;

    RETURN new_answer(step.n, 'done', tid => (extract(epoch FROM expiry) * 1000000)::bigint, prepared => vote);
END $$;
