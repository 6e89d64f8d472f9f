-- Ends a vote as committed at a tid, and returns null if its writes are now to go into
-- the log. It is not checked again: its locks have kept it true.
--
-- A recall is a finish from a node that found the vote ended, and so has not its writes.
CREATE FUNCTION finish_vote(step batch_step, own_tid bigint) RETURNS batch_answer LANGUAGE plpgsql AS $$
BEGIN
    CASE vote_state(step.prepared)
    WHEN 'voted' THEN
        IF step.kind = 'recall' THEN RETURN new_answer(step.n, 'not_ended'); END IF;
        PERFORM end_vote(step.prepared, 'committed', own_tid);
        RETURN CASE WHEN NOT step.writes THEN new_answer(step.n, 'done', own_tid) END;
    WHEN 'committed' THEN
        RETURN new_answer(step.n, 'done', (SELECT p.tid FROM prepared p WHERE p.id = step.prepared));
    WHEN 'timed_out' THEN
        RETURN new_answer(step.n, 'timed_out');
    WHEN 'aborted' THEN
        RETURN new_answer(step.n, 'aborted');
    ELSE
        RETURN new_answer(step.n, 'unknown_prepared');
    END CASE;
END $$;
