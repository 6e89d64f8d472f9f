-- Gives leases their whole ttl again. It returns the database's clock, and each one's outcome and ttl.
CREATE PROCEDURE renew_leases(
    settings jsonb, ids text[], scopes text[], INOUT present bigint DEFAULT NULL, INOUT outcomes text[] DEFAULT NULL, INOUT ttls bigint[] DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    places tid[];
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    PERFORM lock_leases();
    present := clock_tid();
    SELECT array_agg(CASE WHEN l.outcome = 'done' AND NOT l.renewable THEN 'not_renewable' ELSE l.outcome END::text ORDER BY a.n),
           array_agg(coalesce(l.ttl, 0) ORDER BY a.n), array_agg(l.place) FILTER (WHERE l.outcome = 'done' AND l.renewable)
    INTO outcomes, ttls, places
    FROM unnest(ids, scopes) WITH ORDINALITY a (id, scope, n), find_lease(a.id, a.scope) l;

    UPDATE key_leases SET deadline = greatest(deadline + 1, (SELECT c.served_now FROM lease_time(present) c) + ttl) WHERE ctid = ANY (places);
    PERFORM await_standby();
    COMMIT;
END $$;
