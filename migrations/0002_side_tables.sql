-- Tables that the first release does not know, and that the service can do without. It is not
-- noted in _sqlx_migrations, or that release would no longer start.

-- More members of an event in `audit`, as JSON. With `at` in the key, an event does not inherit the
-- details of another that had its place before a dump of `audit` alone was put back.
CREATE TABLE IF NOT EXISTS policy_keys_audit_details (
    revision BIGINT NOT NULL,
    ordinal  BIGINT NOT NULL,
    at       BIGINT NOT NULL,
    details  TEXT   NOT NULL,
    PRIMARY KEY (revision, ordinal, at)
);

-- When each access key and trust rule, by its id, was last used.
CREATE TABLE IF NOT EXISTS policy_keys_last_use (
    credential TEXT   PRIMARY KEY,
    at         BIGINT NOT NULL
);
