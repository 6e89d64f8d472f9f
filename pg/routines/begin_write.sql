-- Starts the transaction afresh with the node's settings. It is for connections
-- that a pooler shares, on which no setting may outlast a transaction.
CREATE PROCEDURE begin_write(settings jsonb) LANGUAGE plpgsql AS $$
BEGIN
    -- A stricter level would keep the snapshot taken before the lock was won.
    COMMIT;
    SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
    PERFORM set_config(s.key, s.value, true) FROM jsonb_each_text(settings) s WHERE current_setting(s.key, true) IS NOT NULL;
END $$;
