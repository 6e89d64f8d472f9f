-- Destroys the values of some of an object's revisions that follow at_tid and had ended by the tid "bound".
-- Each gets the marker in place of a blob, so a node that knows nothing of erasing finds its value gone too.
-- It returns where to go on, or null; how many of those revisions have the marker; and the blobs that they had, due at "began".
CREATE PROCEDURE erase_step(
    settings jsonb, of_key text, marker text, bound bigint,
    INOUT at_tid bigint, INOUT erased int DEFAULT NULL, INOUT released text[] DEFAULT NULL, INOUT began timestamptz DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    most CONSTANT int := 100;
    doomed bigint[];
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    PERFORM lock_history();
    SELECT CASE count(*) WHEN most THEN max(r.tid) END, count(*) FILTER (WHERE r.whole OR r.blob = marker),
           array_agg(r.tid) FILTER (WHERE r.whole), array_agg(r.blob) FILTER (WHERE r.whole AND r.blob IS NOT NULL), now()
    INTO at_tid, erased, doomed, released, began
    FROM (SELECT tid, blob, NOT deleted AND starts_with(blob, 'erased ') IS NOT TRUE AS whole FROM revisions
          WHERE space = space_number('objects') AND key = of_key AND tid > at_tid
            AND tid < (SELECT c.tid FROM revision_before(space_number('objects'), of_key, bound + 1) c)
          ORDER BY tid LIMIT most) r;

    UPDATE revisions SET value = NULL, blob = marker WHERE space = space_number('objects') AND key = of_key AND tid = ANY (doomed);
    UPDATE blobs SET expires_at = now() WHERE id = ANY (released);
    -- A batch that has found a revision whole must get to copy it so.
    PERFORM lock_commits();
    PERFORM await_standby();
    COMMIT;
END $$;
