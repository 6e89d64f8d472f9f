-- A revoked token keeps its row, so that its name in the log stays unambiguous.
CREATE TABLE tokens (
    id         text PRIMARY KEY,
    -- SHA-256 of the token, which is random and long enough to need no salt.
    hash       bytea NOT NULL UNIQUE,
    name       text NOT NULL,
    role       text NOT NULL CHECK (role IN ('read', 'write', 'admin')),
    prefix     text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    revoked_at timestamptz
);
