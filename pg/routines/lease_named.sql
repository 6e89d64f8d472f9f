-- The id of the lease that a write at a tid has. A write with a ttl names "-" and its milliseconds, which the tid makes an id.
CREATE FUNCTION lease_named(named text, at_tid bigint) RETURNS text LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN starts_with(named, '-') THEN at_tid::text || named ELSE named END
$$;
