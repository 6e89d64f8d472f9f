-- Drops one stretch of the log entries that changed no object and precede every cursor a
-- replay is granted from, by queue size or by age (in microseconds). It returns the entry
-- to trim up to, for the next step, or null if that has been reached.
CREATE FUNCTION trim_log(queue_size bigint, age bigint, goal bigint) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    state record;
    first bigint;
    last  bigint;
BEGIN
    SELECT s.*, m.value AS mark INTO state FROM current_store() s, mark_of('trim') m;
    first := greatest(state.trim_progress, state.mark);
    goal := (SELECT t.tid FROM transactions t
             WHERE t.tid <= (SELECT least(goal, max(tid) - age, coalesce(
                                 (SELECT tid FROM transactions ORDER BY tid DESC OFFSET queue_size LIMIT 1), 0)) FROM transactions)
               AND t.tid > first ORDER BY t.tid DESC LIMIT 1);
    IF goal IS NULL THEN RETURN NULL; END IF;

    last := (SELECT max(tid) FROM (SELECT tid FROM transactions WHERE tid > first AND tid <= goal ORDER BY tid LIMIT 1000) stretch);
    DELETE FROM transactions WHERE tid >= first AND tid < last AND changes !~ (E'(^|\n)' || space_number('objects'));
    -- A log that lost nothing can still be replayed once the limits are raised.
    IF FOUND AND state.log_floor < goal THEN UPDATE store SET log_floor = greatest(log_floor, goal); END IF;

    PERFORM raise_mark('trim', last);
    IF last = goal THEN UPDATE store SET trim_progress = greatest(trim_progress, last); END IF;
    RETURN nullif(goal, last);
END $$;
