-- Records some of the timeouts that no commit has come upon.
CREATE PROCEDURE collect_votes(settings jsonb, INOUT more boolean DEFAULT NULL) LANGUAGE plpgsql AS $$
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    PERFORM lock_commits();
    more := expire_oldest_votes();
    COMMIT;
END $$;
