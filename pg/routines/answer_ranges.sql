-- Answers the submissions that have a range which does not hold, or that would take too long to
-- search. The node sends none behind a submission of the same batch that writes within its ranges.
--
-- It goes through a range key by key, and turns to the log once reading that is no more work than it has done for the
-- submission so far. So it costs about as much as the smaller of the two. What the log says then serves its other ranges too.
CREATE FUNCTION answer_ranges(answers batch_answer[], ranges batch_range[]) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    -- Reading an entry of this many bytes costs about a quarter of visiting a key.
    entry_bytes CONSTANT int := 256;
    r       batch_range;
    state   record;
    -- The work done for submission "working", in keys visited, and when to look at the log next.
    working int;
    work    bigint;
    look_at bigint;
    ahead   record;
    -- The objects changed after the tid "logged", in order.
    logged  bigint;
    changes text[];
    changed text;
    newest  bigint;
    checked bigint[];
BEGIN
    SELECT s.pack_horizon, s.log_floor INTO state FROM current_store() s;
    <<each_range>>
    FOREACH r IN ARRAY ranges LOOP
        CONTINUE WHEN answers[r.n].outcome IS NOT NULL OR r.hold_ms IS NOT NULL;
        IF working IS DISTINCT FROM r.n THEN
            working := r.n;
            work := 16;
            look_at := work;
        END IF;
        changed := r.changed;
        WHILE changed IS NULL LOOP
            IF work >= look_at AND logged IS DISTINCT FROM r.since THEN
                look_at := 4 * work;
                -- octet_length reads only a value's header.
                SELECT count(*) AS entries, coalesce(sum(octet_length(t.changes)), 0) / entry_bytes AS length INTO ahead
                FROM (SELECT t.changes FROM transactions t WHERE t.tid > r.since ORDER BY t.tid LIMIT look_at + 1) t;
                IF greatest(ahead.entries, ahead.length) <= look_at THEN
                    SELECT r.since, array_agg(DISTINCT substr(line, 3) COLLATE "C" ORDER BY substr(line, 3) COLLATE "C") INTO logged, changes
                    FROM (SELECT t.changes FROM transactions t WHERE t.tid > r.since ORDER BY t.tid LIMIT look_at) t,
                         unnest(string_to_array(t.changes, E'\n')) line
                    WHERE left(line, 1) = space_number('objects')::text;
                END IF;
            END IF;
            IF logged = r.since THEN
                changed := first_within(changes, r.low, r.high);
                EXIT;
            ELSIF work > r.budget THEN
                answers[r.n] := new_answer(r.n, 'undecided');
                CONTINUE each_range;
            END IF;
            -- Going backwards, each hop lands on a key's newest revision.
            SELECT v.key, v.tid INTO r.high, newest FROM revisions v
            WHERE v.space = space_number('objects') AND v.key >= r.low AND v.key < r.high ORDER BY v.key DESC, v.tid DESC LIMIT 1;
            work := work + 1;
            EXIT WHEN newest IS NULL;
            IF newest > r.since THEN changed := r.high; END IF;
        END LOOP;

        -- A pack takes deletions away. A tid that is not in the log is from a history that was lost, or from none.
        IF changed IS NULL AND checked IS DISTINCT FROM ARRAY[r.as_of, r.since] THEN
            checked := CASE WHEN r.as_of >= state.pack_horizon AND NOT EXISTS (
                SELECT FROM (VALUES (r.as_of), (r.since)) v (tid)
                WHERE v.tid > 0 AND v.tid >= state.log_floor AND (SELECT true FROM transactions t WHERE t.tid = v.tid) IS NULL)
            THEN ARRAY[r.as_of, r.since] END;
        END IF;
        IF changed IS NOT NULL OR checked IS NULL THEN
            answers[r.n] := new_answer(r.n, 'conflict', prepared => changed, failures => ARRAY[-r.position, coalesce(
                (SELECT c.tid FROM revision_before(space_number('objects'), changed, 9223372036854775807) c WHERE NOT c.deleted), 0)]);
        END IF;
    END LOOP;
    RETURN answers;
END $$;
