-- Commits a batch of submissions in order, each with its own outcome.
--
-- Submission n goes into the log with the tid base_tid + n, unless a rule gives it an
-- answer first. An array that would be empty is null, so a batch pays only for the
-- rules that it needs. All but the checks judge by the tables as the batch found
-- them: the node ends a batch before a submission for which that would not do.
--
-- Like all that takes the commit lock, this is a procedure that commits by itself.
-- The lock is thus released before the server reads from or writes to the node
-- again, and a stalled node cannot hold up the others.
CREATE PROCEDURE commit_batch(
    settings jsonb, vote_timeout interval,
    entries batch_entry[], writes batch_write[], payload bytea, needed_blobs batch_blob[], checks batch_check[],
    requests batch_request[], steps batch_step[], probes batch_probe[], ranges batch_range[], lease_uses batch_lease[],
    INOUT store_id text DEFAULT NULL, INOUT previous_tid bigint DEFAULT NULL, INOUT base_tid bigint DEFAULT NULL,
    INOUT answered json DEFAULT NULL, INOUT existed int[] DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    answers batch_answer[]; -- by n
    ignored text;           -- assigning is cheaper than PERFORM
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    ignored := lock_commits();

    SELECT s.store_id, coalesce((SELECT t.tid FROM transactions t ORDER BY t.tid DESC LIMIT 1), 0)
    INTO store_id, previous_tid FROM current_store() s;
    base_tid := greatest(clock_tid() - 1, previous_tid);

    IF requests IS NOT NULL THEN answers := answer_repeats(answers, requests); END IF;
    IF needed_blobs IS NOT NULL THEN answers := answer_blobs(answers, needed_blobs); END IF;
    IF lease_uses IS NOT NULL THEN answers := answer_leases(answers, lease_uses, writes); END IF;
    IF EXISTS (SELECT FROM prepared_locks l WHERE l.prepared >= (SELECT vote_stamp(m.value) FROM mark_of('votes') m)) THEN
        answers := answer_range_locks(answer_locked(answers, writes, checks, steps), writes, ranges, steps);
    END IF;
    IF ranges IS NOT NULL THEN answers := answer_ranges(answers, ranges); END IF;
    IF steps IS NOT NULL THEN answers := answer_awaited(answer_erased(answers, writes), steps, writes, checks, ranges); END IF;
    IF checks IS NOT NULL THEN answers := answer_checks(answers, checks, base_tid); END IF;
    IF steps IS NOT NULL THEN
        answers := record_votes(answers, steps, entries, writes, payload, checks, ranges, vote_timeout);
        answers := take_steps(answers, steps, entries, writes, previous_tid, base_tid);
    END IF;

    INSERT INTO transactions (tid, changes, "user", description, meta, identity)
    SELECT base_tid + e.n, e.changes, e."user", e.description, e.meta, e.identity
    FROM (SELECT (unnest(entries)).*) e WHERE answers[e.n] IS NULL;

    INSERT INTO revisions (tid, space, key, deleted, purged, size, content_type, etag, blob, value)
    SELECT base_tid + w.n, w.space, w.key, w.deleted, w.purged, w.size, w.content_type,
           CASE WHEN w.etag IS NULL OR w.space <> space_number('objects') THEN w.etag ELSE lease_named(w.etag, base_tid + w.n) END,
           w.blob, substr(payload, w.start, w.size::int)
    FROM unnest(writes) w WHERE answers[w.n] IS NULL AND w.copy_of IS NULL;

    IF lease_uses IS NOT NULL THEN ignored := bind_leases(answers, lease_uses, base_tid); END IF;
    IF probes IS NOT NULL THEN
        SELECT array_agg(p.n) INTO existed FROM (SELECT (unnest(probes)).*) p
        WHERE (SELECT NOT r.deleted FROM revision_before(p.space, p.key, base_tid + p.n) r);
    END IF;
    IF requests IS NOT NULL THEN ignored := remember_answers(answers, requests, base_tid, existed); END IF;
    IF answers IS NOT NULL THEN
        answered := to_json(answers);
        -- Some are to be sent again, and are told nothing yet.
        PERFORM await_standby() FROM unnest(answers) a WHERE a.outcome NOT IN ('locked', 'undecided') LIMIT 1;
    END IF;
    COMMIT;
END $$;
