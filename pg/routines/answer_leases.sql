-- Answers the submissions that name a lease which has ended, which is not theirs to use, or which has no room for their keys.
CREATE FUNCTION answer_leases(answers batch_answer[], uses batch_lease[], writes batch_write[]) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    u       record;
    outcome commit_outcome;
    outside boolean;
    joining int;
    -- The lease "counted" has at most "held" keys, and the batch's earlier submissions may add "added".
    counted text;
    held    int;
    added   int;
    kept    int;
BEGIN
    FOR u IN SELECT l.n, l.id, l.scope, l.most, string_to_array(l.keys, E'\n') AS keys FROM unnest(uses) l WHERE l.most IS NOT NULL ORDER BY l.id, l.n LOOP
        CONTINUE WHEN answers[u.n].outcome IS NOT NULL;
        SELECT f.outcome, k.outside, k.joining INTO outcome, outside, joining FROM find_lease(u.id, u.scope) f, LATERAL (
            SELECT bool_or(NOT starts_with(w.key, f.prefix)) AS outside,
                   count(*) FILTER (WHERE (SELECT r.lease FROM lease_before(w.key) r) IS DISTINCT FROM u.id) AS joining
            FROM unnest(u.keys) w (key)) k;
        IF outcome = 'done' AND outside THEN outcome := 'outside_lease'; END IF;

        IF outcome = 'done' AND joining > 0 THEN
            IF counted IS DISTINCT FROM u.id THEN
                SELECT u.id, 0, (SELECT count(*) FROM leased_keys k WHERE k.lease = u.id) + (SELECT count(*) FROM votes_leasing(u.id))
                INTO counted, added, held;
            END IF;
            -- Rows that are out of date go when room is short, and else so seldom that each key which joins pays for one lookup.
            IF held + added + joining > u.most OR held > 64 AND random() * held < joining THEN
                DELETE FROM leased_keys WHERE ctid = ANY (ARRAY(SELECT k.place FROM keys_leased(u.id) k WHERE NOT k.belongs));
                SELECT count(*) INTO kept FROM (
                    SELECT k.key FROM leased_keys k WHERE k.lease = u.id UNION SELECT v.key FROM votes_leasing(u.id) v
                    EXCEPT SELECT w.key FROM unnest(writes) w WHERE w.n = u.n AND w.space = space_number('objects')) others;
                IF kept + cardinality(u.keys) > u.most THEN
                    outcome := 'lease_full';
                ELSIF kept + cardinality(u.keys) + added > u.most THEN
                    -- It is sent again, when it is known what became of the earlier ones.
                    outcome := 'locked';
                END IF;
            END IF;
            IF outcome = 'done' THEN added := added + joining; END IF;
        END IF;
        IF outcome <> 'done' THEN answers[u.n] := new_answer(u.n, outcome, prepared => u.id); END IF;
    END LOOP;
    RETURN answers;
END $$;
