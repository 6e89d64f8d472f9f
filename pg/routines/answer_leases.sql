-- Answers the submissions that name a lease which has ended, which is not theirs to use, or which has no room for their keys.
-- Keys that have left a lease count until they are pruned, which the node has done before it gives up.
CREATE FUNCTION answer_leases(answers batch_answer[], uses batch_lease[], writes batch_write[]) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    u       record;
    outcome commit_outcome;
    outside boolean;
    joining int;
    own     int;
    -- The lease "counted" has at most "held" keys, and the batch's earlier submissions may add "added".
    counted text;
    held    int;
    added   int;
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
                SELECT u.id, 0, (SELECT count(*) FROM leased_keys k WHERE k.lease = u.id) + count(*) INTO counted, added, held
                FROM votes_leasing(u.id) v WHERE (SELECT true FROM leased_keys k WHERE k.lease = u.id AND k.key = v.key) IS NULL;
            END IF;
            IF held + added + joining > u.most THEN
                -- What it writes either leaves the lease or is among its own keys.
                SELECT count(*) INTO own FROM unnest(writes) w
                WHERE w.n = u.n AND w.space = space_number('objects') AND (SELECT true FROM leased_keys k WHERE k.lease = u.id AND k.key = w.key);
                IF held - own + cardinality(u.keys) > u.most THEN
                    outcome := 'lease_full';
                ELSIF held - own + cardinality(u.keys) + added > u.most THEN
                    -- It is sent again, when it is known what became of the earlier ones.
                    outcome := 'locked';
                END IF;
            ELSIF held > 64 AND random() * held < joining THEN
                -- So seldom that each key which joins pays for one lookup.
                DELETE FROM leased_keys WHERE ctid = ANY (ARRAY(SELECT k.place FROM keys_leased(u.id) k WHERE NOT k.belongs));
            END IF;
            IF outcome = 'done' THEN added := added + joining; END IF;
        END IF;
        IF outcome <> 'done' THEN answers[u.n] := new_answer(u.n, outcome, prepared => u.id); END IF;
    END LOOP;
    RETURN answers;
END $$;
