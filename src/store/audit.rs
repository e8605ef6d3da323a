//! The audit trail.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::timeout;

use super::database::{Begin, Connection, DATABASE_TIMEOUT, Param, Row};
use super::error::Result;
use super::{Store, schema};
use crate::access::{NamedRole, Scope, Scopes};
use crate::clock::Timestamp;

const ROWS_IN_A_STEP: usize = 5000;
/// No commit has this many events. It leaves room for 2^33 commits below 2^53, which every JSON reader
/// holds exactly.
const IDS_PER_REVISION: i64 = 1 << 20;

/// An event's place in the trail. Commits are numbered under the write lock, so places rise in commit
/// order, and a backup keeps them.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub revision: i64,
    /// Among the events of that commit.
    pub ordinal: i64,
}

impl Place {
    /// Those of the events of one commit.
    pub fn all_in(revision: i64) -> impl Iterator<Item = Self> {
        (0..).map(move |ordinal| Self { revision, ordinal })
    }

    /// The event's `id`. It is 0 for one whose place was damaged.
    pub fn id(self) -> u64 {
        let first = self.revision.saturating_mul(IDS_PER_REVISION);
        first.saturating_add(self.ordinal).try_into().unwrap_or(0)
    }
}

/// An event as it is stored, in the table and in backup files.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AuditRow {
    pub at: Timestamp,
    pub actor: String,
    /// Text, since a newer release may have written it.
    pub action: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keyset: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_key: Option<String>,
    #[serde(flatten)]
    pub details: Details,
}

/// The members that the first release's table has no columns for. It cannot be given more, as
/// that release's running replicas would fail on them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Details {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trust_rule: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reference: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub changes: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub thumbprint: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_key_name: Option<String>,
    /// For an event without a keyset: the scopes that its credential had before and after. They decide who
    /// may read it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scopes: Vec<String>,
}

/// Which events to read. Each part that is set must hold.
pub struct AuditFilter {
    /// A folded name.
    pub keyset: Option<String>,
    pub actor: Option<String>,
    pub action: Option<String>,
    /// In lower case: a part of the actor, their name or the action.
    pub search: Option<String>,
    pub from: Option<Timestamp>,
    /// Not included.
    pub until: Option<Timestamp>,
    /// An event's id. With it, the oldest event comes first.
    pub after: Option<i64>,
}

impl AuditRow {
    /// An event that is about nothing in particular.
    pub fn new(at: Timestamp, actor: &str, action: &str) -> Self {
        Self {
            at,
            actor: actor.to_owned(),
            action: action.to_owned(),
            keyset: None,
            kid: None,
            access_key: None,
            details: Details::default(),
        }
    }

    /// A cell of the wrong type costs that cell alone.
    pub(super) fn read(row: &Row) -> Self {
        Self {
            at: row.integer(0).unwrap_or_default(),
            actor: row.text(1),
            action: row.text(2),
            keyset: row.optional_text(3),
            kid: row.optional_text(4),
            access_key: row.optional_text(5),
            details: serde_json::from_str(&row.text(8)).unwrap_or_default(),
        }
    }

    /// `None` if it is damaged.
    pub(super) fn place(row: &Row) -> Option<Place> {
        let (revision, ordinal) = row.integer(6).zip(row.integer(7))?;
        Some(Place { revision, ordinal })
    }

    /// `part` is in lower case.
    fn mentions(&self, part: &str) -> bool {
        let mut names = [&self.actor, &self.action]
            .into_iter()
            .chain(&self.details.actor_name);
        names.any(|name| name.to_lowercase().contains(part))
    }

    /// An event is within a scope if its keyset is, or if its credential's scope was before and after.
    pub fn is_within(&self, scopes: &Scopes) -> bool {
        if let Some(keyset) = &self.keyset {
            return scopes.cover(keyset);
        }
        let mut own = Vec::from_iter(
            self.details
                .scopes
                .iter()
                .map(|text| Scope::parse(text).ok()),
        );
        if own.is_empty() {
            // Version 0.2 noted no scopes, but an event that sets a rule's role shows them.
            let role = self
                .details
                .changes
                .as_ref()
                .and_then(|changes| changes["role"].as_object());
            let sides = role
                .into_iter()
                .flat_map(|it| it.values())
                .filter_map(Value::as_str);
            own.extend(sides.map(|text| Some(NamedRole::parse(text).ok()?.scope)));
        }
        let is_held = |scope: &Option<Scope>| scope.as_ref().is_some_and(|it| scopes.hold(it));
        scopes.is_all() || (!own.is_empty() && own.iter().all(is_held))
    }
}

impl Store {
    /// Those that are within `scopes`.
    pub async fn audit(
        &self,
        filter: &AuditFilter,
        scopes: &Scopes,
        skip: usize,
        limit: usize,
    ) -> Result<Vec<(Place, AuditRow)>> {
        let conditions = [
            ("lower(keyset) =", filter.keyset.as_deref().map(Param::Text)),
            ("actor =", filter.actor.as_deref().map(Param::Text)),
            ("action =", filter.action.as_deref().map(Param::Text)),
            ("at >=", filter.from.map(Param::Integer)),
            ("at <", filter.until.map(Param::Integer)),
        ];
        let mut params = Vec::new();
        let mut rest = "WHERE TRUE".to_owned();
        for (comparison, value) in conditions {
            if let Some(value) = value {
                params.push(value);
                rest += &format!(" AND {comparison} ${}", params.len());
            }
        }
        rest += &may_be_within(scopes);
        if let Some(id @ 1..) = filter.after {
            let (revision, ordinal) = (id / IDS_PER_REVISION, id % IDS_PER_REVISION);
            rest += &format!(" AND (revision, ordinal) > ({revision}, {ordinal})");
        }
        let order = match filter.after {
            Some(_) => "ORDER BY revision, ordinal",
            None => "ORDER BY revision DESC, ordinal DESC",
        };

        let read_one = |row: &Row| {
            (
                AuditRow::place(row).unwrap_or_default(),
                AuditRow::read(row),
            )
        };
        let is_wanted = |(_, event): &(Place, AuditRow)| {
            event.is_within(scopes)
                && filter
                    .search
                    .as_ref()
                    .is_none_or(|part| event.mentions(part))
        };
        let read = async {
            let mut transaction = self.reader.begin(&self.database, Begin::Read).await?;
            let connection = &mut transaction.connection;
            let has_side_tables = schema::has_side_tables(&self.database, connection).await?;
            let source = all_events(has_side_tables);
            rest += &filter
                .search
                .as_deref()
                .map(|part| may_hold(part, has_side_tables))
                .unwrap_or_default();
            // For a scope or a search, SQL only narrows the rows down. So the skipping is done here.
            let (mut offset, mut to_skip, step) = if scopes.is_all() && filter.search.is_none() {
                (skip, 0, limit)
            } else {
                (0, skip, ROWS_IN_A_STEP)
            };
            let mut events = Vec::new();
            while events.len() < limit {
                let page = format!(
                    "LIMIT {step} OFFSET {}",
                    i64::try_from(offset).unwrap_or(i64::MAX)
                );
                let sql = format!("{source} {rest} {order} {page}");
                let rows = connection.query_built(&sql, &params).await?;
                let inside = Vec::from_iter(rows.iter().map(read_one).filter(is_wanted));
                let skipped = to_skip.min(inside.len());
                to_skip -= skipped;
                events.extend(inside.into_iter().skip(skipped));
                if rows.len() < step {
                    break;
                }
                offset += step;
            }
            transaction.roll_back().await;
            events.truncate(limit);
            Ok(events)
        };
        timeout(DATABASE_TIMEOUT, read).await?
    }
}

/// A condition that leaves out the events of most other keysets. An id has no character that SQL would
/// need escaped.
fn may_be_within(scopes: &Scopes) -> String {
    let mut alternatives = vec!["keyset IS NULL".to_owned()];
    for scope in scopes.iter() {
        let (Scope::One(id) | Scope::Prefix(id)) = scope else {
            return String::new();
        };
        alternatives.push(format!(
            "substr(lower(keyset), 1, {}) = '{}'",
            id.as_str().len(),
            id.folded()
        ));
    }
    format!(" AND ({})", alternatives.join(" OR "))
}

/// A condition that leaves out most events which do not mention `part`. It looks only for a run of ASCII letters
/// and digits, which needs no escaping, and which both databases fold alike.
fn may_hold(part: &str, has_side_tables: bool) -> String {
    let runs = part.split(|c: char| !c.is_ascii_alphanumeric());
    let run = runs.max_by_key(|run| run.len()).unwrap_or_default();
    let details = if has_side_tables {
        "coalesce(details, '')"
    } else {
        "''"
    };
    format!(" AND lower(actor || ' ' || action || ' ' || {details}) LIKE '%{run}%'")
}

/// A query for `AuditRow::read` and `AuditRow::place`.
pub(super) fn all_events(has_side_tables: bool) -> String {
    let source = if has_side_tables {
        "details FROM audit LEFT JOIN policy_keys_audit_details USING (revision, ordinal, at)"
    } else {
        "'' FROM audit"
    };
    format!("SELECT at, actor, action, keyset, kid, access_key, revision, ordinal, {source}")
}

/// Stores events, without their details.
pub(super) async fn insert(
    connection: &mut Connection,
    events: &[(Place, &AuditRow)],
) -> Result<()> {
    let rows: Vec<_> = events
        .iter()
        .map(|(place, event)| {
            [
                Param::Integer(place.revision),
                Param::Integer(place.ordinal),
                Param::Integer(event.at),
                Param::Text(&event.actor),
                Param::Text(&event.action),
                Param::OptionalText(event.keyset.as_deref()),
                Param::OptionalText(event.kid.as_deref()),
                Param::OptionalText(event.access_key.as_deref()),
            ]
        })
        .collect();
    let table = "audit (revision, ordinal, at, actor, action, keyset, kid, access_key)";
    connection.insert(table, &rows, "").await
}

/// Goes with `insert`, where the side tables are there.
pub(super) async fn insert_details(
    connection: &mut Connection,
    events: &[(Place, &AuditRow)],
) -> Result<()> {
    let with_details: Vec<_> = events
        .iter()
        .filter(|(_, event)| event.details != Details::default())
        .map(|(place, event)| {
            (
                place,
                event.at,
                serde_json::json!(event.details).to_string(),
            )
        })
        .collect();
    let rows: Vec<_> = with_details
        .iter()
        .map(|(place, at, details)| {
            [
                Param::Integer(place.revision),
                Param::Integer(place.ordinal),
                Param::Integer(*at),
                Param::Text(details),
            ]
        })
        .collect();
    let table = "policy_keys_audit_details (revision, ordinal, at, details)";
    let replace = "ON CONFLICT (revision, ordinal, at) DO UPDATE SET details = excluded.details";
    connection.insert(table, &rows, replace).await
}

/// The events of one commit, each with its place.
pub(super) fn placed(revision: i64, events: &[AuditRow]) -> Vec<(Place, &AuditRow)> {
    Place::all_in(revision).zip(events).collect()
}
