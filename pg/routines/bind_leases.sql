-- Records the leases of a batch's writes, once those are in the tables, and makes the leases of those with a ttl.
CREATE FUNCTION bind_leases(answers batch_answer[], uses batch_lease[], base_tid bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    present bigint := clock_tid();
    emptied text[];
BEGIN
    IF answers IS NOT NULL THEN
        INSERT INTO prepared_leases (prepared, key, lease, prefix)
        SELECT answers[u.n].prepared, unnest(string_to_array(u.keys, E'\n')), u.id, u.scope FROM unnest(uses) u
        WHERE u.kind = 'vote' AND answers[u.n].outcome = 'done' AND NOT answers[u.n].repeated;

        uses := ARRAY(SELECT u FROM unnest(uses) u WHERE answers[u.n] IS NULL);
    END IF;

    INSERT INTO leased_keys (lease, key)
    SELECT lease_named(u.id, base_tid + u.n), unnest(string_to_array(u.keys, E'\n')) FROM unnest(uses) u ON CONFLICT DO NOTHING;

    -- The rest are of a ttl or a finish. A finish cannot fail, so a lease that has gone since its vote comes back, as one that has ended.
    uses := ARRAY(SELECT u FROM unnest(uses) u WHERE u.most IS NULL);
    IF uses = '{}' THEN RETURN; END IF;
    INSERT INTO key_leases (id, deadline, ttl, renewable, queue, prefix)
    SELECT DISTINCT ON (l.id) l.id, (SELECT c.elapsed_now FROM lease_time(present) c) + l.n + l.ttl, l.ttl, false,
           CASE l.ttl WHEN 0 THEN 'retry' ELSE 'elapsed' END, l.scope
    FROM (SELECT u.n, u.scope, lease_named(u.id, base_tid + u.n) AS id, CASE WHEN starts_with(u.id, '-') THEN u.id::bigint * -1000 ELSE 0 END AS ttl
          FROM unnest(uses) u) l
    WHERE l.ttl > 0 OR (SELECT f.place FROM find_lease(l.id, '') f) IS NULL;

    -- A key that is given its ttl again and again leaves no leases behind.
    WITH gone AS (
        DELETE FROM leased_keys WHERE ctid = ANY (ARRAY(
            SELECT (SELECT k.ctid FROM leased_keys k WHERE k.lease = replaced.lease AND k.key = w.key)
            FROM unnest(uses) u, unnest(string_to_array(u.keys, E'\n')) w (key), lease_before(w.key, base_tid + u.n) replaced
            WHERE replaced.lease COLLATE "C" < 'L' AND replaced.lease IS DISTINCT FROM (SELECT r.lease FROM lease_before(w.key) r)))
        RETURNING lease)
    SELECT array_agg(DISTINCT lease) INTO emptied FROM gone;
    IF emptied IS NULL THEN RETURN; END IF;
    DELETE FROM key_leases WHERE ctid = ANY (ARRAY(
        SELECT (SELECT f.place FROM find_lease(e.id, '') f) FROM unnest(emptied) e (id)
        WHERE (SELECT true FROM leased_keys k WHERE k.lease = e.id LIMIT 1) IS NULL AND (SELECT true FROM votes_leasing(e.id) LIMIT 1) IS NULL));
END $$;
