-- When a cache entry was last read, as a tid, to within the update interval.
-- An entry with no row here was last used when it was written.
CREATE TABLE cache_access (
    space    smallint NOT NULL,
    key      text COLLATE "C" NOT NULL,
    accessed bigint NOT NULL,
    PRIMARY KEY (space, key)
);
