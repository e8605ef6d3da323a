//! Numbering commits.

use sqlx::AnyConnection;

use super::error::Result;
use crate::crypto::random;

/// A replica that falls further behind than this reloads everything.
const REVISIONS_KEPT: i64 = 10_000;

/// Numbers the next commit, and gives its random stamp. In a database without commits, it is the
/// one after `start`.
pub async fn append(connection: &mut AnyConnection, start: i64) -> Result<(i64, String)> {
    let stamp = random::id();
    let revision: i64 = sqlx::query_scalar(
        "INSERT INTO revisions (revision, stamp)
         SELECT coalesce(max(revision), $1) + 1, $2 FROM revisions
         RETURNING revision",
    )
    .bind(start)
    .bind(&stamp)
    .fetch_one(&mut *connection)
    .await?;
    sqlx::query("DELETE FROM revisions WHERE revision = $1")
        .bind(revision - REVISIONS_KEPT)
        .execute(connection)
        .await?;
    Ok((revision, stamp))
}
