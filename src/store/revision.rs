//! Numbering commits.

use super::database::Connection;
use super::error::Result;
use crate::crypto::random;

/// A replica that falls further behind than this reloads everything.
pub const REVISIONS_KEPT: i64 = 10_000;

/// Numbers the next commit, and gives its random stamp. In a database without commits, it is the
/// one after `start`.
pub async fn append(connection: &mut Connection, start: i64) -> Result<(i64, String)> {
    // Numbers and hex digits need no parameters, and so this takes one round trip.
    let stamp = random::id();
    let sql = format!(
        "INSERT INTO revisions (revision, stamp)
             SELECT coalesce(max(revision), {start}) + 1, '{stamp}' FROM revisions
             RETURNING revision;
         DELETE FROM revisions
             WHERE revision = (SELECT max(revision) FROM revisions) - {REVISIONS_KEPT}"
    );
    let inserted = connection.run(&sql).await?.pop();
    let revision = inserted.and_then(|row| row.integer(0));
    Ok((revision.ok_or(sqlx::Error::RowNotFound)?, stamp))
}
