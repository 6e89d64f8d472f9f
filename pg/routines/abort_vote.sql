-- Aborts a vote if it is open, and returns its state: null if there is no such vote.
CREATE PROCEDURE abort_vote(settings jsonb, vote text, INOUT final_state text DEFAULT NULL) LANGUAGE plpgsql AS $$
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    PERFORM lock_commits();
    final_state := vote_state(vote);
    IF final_state = 'voted' THEN
        final_state := 'aborted';
        PERFORM end_vote(vote, final_state, NULL);
    END IF;
    PERFORM await_standby();
    COMMIT;
END $$;
