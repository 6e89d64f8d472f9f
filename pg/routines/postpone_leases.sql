-- Puts off the part of an expiry that votes are in the way of, and takes it out of the arrays of expire_leases:
-- the locked keys, with all others of a lease that must end whole. The place of a lease that stays becomes null.
CREATE PROCEDURE postpone_leases(ids text[], whole boolean[], locked boolean[], INOUT places tid[], INOUT owners int[], INOUT keys text[])
LANGUAGE plpgsql AS $$
DECLARE
    waiting      text[];
    their_owners int[];
    staying      int;
BEGIN
    SELECT array_agg(k.key) FILTER (WHERE k.waits), array_agg(k.owner) FILTER (WHERE k.waits),
           array_agg(k.key) FILTER (WHERE NOT k.waits), array_agg(k.owner) FILTER (WHERE NOT k.waits)
    INTO waiting, their_owners, keys, owners
    FROM (SELECT u.key, u.owner, u.is_locked OR whole[u.owner] AND bool_or(u.is_locked) OVER (PARTITION BY u.owner) AS waits
          FROM unnest(owners, keys, locked) u (owner, key, is_locked)) k;

    FOR staying IN SELECT DISTINCT unnest(their_owners) LOOP
        -- The more there is to look at again, the longer it rests.
        UPDATE key_leases SET queue = 'retry', deadline = (SELECT c.elapsed FROM lease_time(0) c) + least(cardinality(waiting)::bigint * 8000, 2000000)
        WHERE ctid = places[staying];
        places[staying] := NULL;
        DELETE FROM leased_keys WHERE ctid = ANY (ARRAY(SELECT k.place FROM keys_leased(ids[staying]) k WHERE NOT k.belongs));
    END LOOP;
    UPDATE leased_keys SET awaited = true WHERE ctid = ANY (ARRAY(
        SELECT (SELECT k.ctid FROM leased_keys k WHERE k.lease = ids[w.owner] AND k.key = w.key AND NOT k.awaited)
        FROM unnest(their_owners, waiting) w (owner, key)));
END $$;
