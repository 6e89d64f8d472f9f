-- Makes the transaction wait for a synchronous standby even if it has written nothing.
--
-- A commit whose wait was cut short is visible, yet a failover can lose it. An answer
-- that rests on it, such as that to its repeat, must not be given until the standby
-- has it. The standby gets writes in order, so waiting for any later one will do.
CREATE FUNCTION await_standby() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('synchronous_standby_names') <> '' AND pg_current_xact_id_if_assigned() IS NULL THEN
        PERFORM raise_mark('standby_waits', m.value + 1) FROM mark_of('standby_waits') m;
    END IF;
END $$;
