-- Answers the votes that no rule has. It keeps their writes for their finish, and locks
-- their ranges and keys: exclusively those that they write.
CREATE FUNCTION record_votes(
    answers batch_answer[], steps batch_step[], entries batch_entry[], writes batch_write[], payload bytea, checks batch_check[],
    ranges batch_range[], vote_timeout interval
) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    expiry timestamptz := clock_timestamp() + vote_timeout;
    step   batch_step;
    stamp  text;
    ids    text[]; -- by n
BEGIN
    FOREACH step IN ARRAY steps LOOP
        CONTINUE WHEN step.kind <> 'vote' OR answers[step.n].outcome IS NOT NULL;
        IF stamp IS NULL THEN SELECT vote_stamp(greatest(clock_tid(), m.value)) INTO stamp FROM mark_of('votes') m; END IF;
        ids[step.n] := stamp || step.prepared;
        answers[step.n] := new_answer(step.n, 'done', tid => (extract(epoch FROM expiry) * 1000000)::bigint, prepared => ids[step.n]);
    END LOOP;
    IF ids IS NULL THEN RETURN answers; END IF;

    INSERT INTO prepared (id, state, expires_at, "user", description, meta, identity)
    SELECT ids[e.n], 'voted', expiry, e."user", e.description, e.meta, e.identity
    FROM unnest(entries) e WHERE ids[e.n] IS NOT NULL;

    INSERT INTO prepared_locks (prepared, space, key, exclusive)
    SELECT ids[u.n], u.space, u.key, bool_or(u.writing)
    FROM keys_used(writes, checks) u WHERE ids[u.n] IS NOT NULL GROUP BY u.n, u.space, u.key;

    IF ranges IS NOT NULL THEN
        -- Ranges that touch become one.
        INSERT INTO prepared_locks (prepared, space, key, exclusive)
        SELECT ids[r.n], range_space(), concat_ws(E'\n', ids[r.n], min(r.low), max(r.high)), bool_or(r.hold)
        FROM (SELECT *, count(*) FILTER (WHERE apart) OVER (PARTITION BY n ORDER BY low) AS run FROM (
                  SELECT *, low > max(high) OVER (PARTITION BY n ORDER BY low ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS apart
                  FROM (SELECT n, low COLLATE "C", high COLLATE "C", hold_ms IS NOT NULL AS hold FROM unnest(ranges) WHERE ids[n] IS NOT NULL) r) r) r
        GROUP BY r.n, r.run;

        UPDATE prepared p SET expires_at = clock_timestamp() + h.ms * interval '1 ms'
        FROM (SELECT n, max(hold_ms) AS ms FROM unnest(ranges) WHERE hold_ms IS NOT NULL GROUP BY n) h WHERE p.id = ids[h.n];
    END IF;

    INSERT INTO prepared_writes (prepared, position, size, deleted, key, content_type, blob, value)
    SELECT ids[w.n], w.ordinality, w.size, w.deleted, w.key, w.content_type, w.blob, substr(payload, w.start, w.size::int)
    FROM unnest(writes) WITH ORDINALITY w WHERE ids[w.n] IS NOT NULL;
    RETURN answers;
END $$;
