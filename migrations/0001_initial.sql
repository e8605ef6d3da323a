-- One schema for SQLite and PostgreSQL.

-- The one data key that seals every record, itself sealed by the operator's sealing key.
CREATE TABLE data_key (
    singleton BIGINT PRIMARY KEY CHECK (singleton = 1),
    id        TEXT  NOT NULL,
    wrapped   BYTEA NOT NULL
);

-- The latest commits, numbered under the write lock. The random stamp lets a replica tell the
-- history that it followed from one that was put back and written again.
CREATE TABLE revisions (
    revision BIGINT PRIMARY KEY,
    stamp    TEXT NOT NULL
);

-- A keyset with its keys and access keys, or one service-wide access key. Each is sealed whole,
-- so that dates and status are as tamper-proof as key material. A deleted one seals no bytes.
CREATE TABLE records (
    kind     TEXT   NOT NULL,
    name     TEXT   NOT NULL,
    revision BIGINT NOT NULL,
    sealed   BYTEA  NOT NULL,
    PRIMARY KEY (kind, name)
);
CREATE INDEX records_by_revision ON records (revision);

CREATE TABLE audit (
    revision   BIGINT NOT NULL,
    ordinal    BIGINT NOT NULL,
    at         BIGINT NOT NULL,
    actor      TEXT   NOT NULL,
    action     TEXT   NOT NULL,
    keyset     TEXT,
    kid        TEXT,
    access_key TEXT,
    PRIMARY KEY (revision, ordinal)
);
CREATE INDEX audit_by_keyset ON audit (lower(keyset), revision, ordinal);
