-- Deletes the keys of some leases that have ended, or of the one that is named: a transaction for each lease.
-- It returns how many leases it removed, and whether it stopped short, having done enough for one turn of the commit lock.
--
-- Renewable leases come first, since a lock may be waited for, and last those that votes have put off.
CREATE PROCEDURE expire_leases(
    settings jsonb, named text,
    INOUT store_id text DEFAULT NULL, INOUT last_tid bigint DEFAULT NULL, INOUT expired int DEFAULT 0, INOUT more boolean DEFAULT false
) LANGUAGE plpgsql AS $$
DECLARE
    most CONSTANT int := 200;
    c      record;
    l      record;
    own    text[];
    looked int;
    work   int := 0;
    -- The leases, and then their keys, each with its lease's number.
    ids    text[];
    places tid[];
    whole  boolean[];
    keys   text[] := '{}';
    owners int[] := '{}';
    locked boolean[];
    freed  int;
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    IF named IS NOT NULL AND NOT EXISTS (SELECT FROM find_lease(named, '') f WHERE f.outcome = 'lease_ended' AND NOT f.postponed) THEN RETURN; END IF;
    PERFORM lock_commits();
    SELECT * INTO c FROM lease_time(0);
    PERFORM raise_mark('served', coalesce((SELECT d.deadline FROM leases_due('served', c.served, 1) d), c.served)),
            raise_mark('elapsed', coalesce((SELECT d.deadline FROM leases_due('elapsed', c.elapsed, 1) d), c.elapsed)),
            raise_mark('retry', coalesce((SELECT d.deadline FROM leases_due('retry', c.elapsed, 1) d), c.elapsed));

    FOR l IN
        SELECT named AS id, f.place, f.renewable FROM find_lease(named, '') f WHERE f.outcome = 'lease_ended' AND NOT f.postponed
        UNION ALL SELECT d.id, d.place, d.renewable FROM leases_due('served', c.served, most) d WHERE named IS NULL
        UNION ALL SELECT d.id, d.place, d.renewable FROM leases_due('elapsed', c.elapsed, most) d WHERE named IS NULL
        UNION ALL SELECT d.id, d.place, d.renewable FROM leases_due('retry', c.elapsed, most) d WHERE named IS NULL
    LOOP
        SELECT coalesce(array_agg(k.key) FILTER (WHERE k.belongs), '{}'), count(*) INTO own, looked FROM keys_leased(l.id) k;
        ids := array_append(ids, l.id::text);
        places := array_append(places, l.place);
        whole := array_append(whole, l.renewable);
        keys := keys || own;
        owners := owners || array_fill(cardinality(ids), ARRAY[cardinality(own)]);
        work := work + greatest(looked, 1);
        more := work >= most;
        EXIT WHEN more;
    END LOOP;

    locked := find_locked(keys);
    IF locked IS NOT NULL THEN CALL postpone_leases(ids, whole, locked, places, owners, keys); END IF;
    DELETE FROM leased_keys WHERE ctid = ANY (ARRAY(
        SELECT k.ctid FROM unnest(ids, places) e (id, place), LATERAL (SELECT ctid FROM leased_keys WHERE lease = e.id OFFSET 0) k WHERE e.place IS NOT NULL));
    WITH gone AS (DELETE FROM key_leases WHERE ctid = ANY (array_remove(places, NULL)) RETURNING renewable)
    SELECT count(*), count(*) FILTER (WHERE renewable) INTO expired, freed FROM gone;
    IF freed > 0 THEN
        PERFORM lock_leases();
        PERFORM set_lease_clock(-freed);
    END IF;
    own := ARRAY(SELECT 'lease ' || e.id || ' expired' FROM unnest(ids) e (id));
    CALL commit_deletions(owners, keys, own, NULL, NULL, store_id, last_tid);
END $$;
