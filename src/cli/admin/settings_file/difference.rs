//! What is printed for a step of `apply`. It never holds a secret.

use std::fmt;

use serde::Serialize;
use serde_json::Value;

use super::file::is_a_span;
use crate::api::audit;
use crate::cli::remote::output::printable;
use crate::cli::remote::table::span;
use crate::encoding::date;

#[derive(Serialize)]
pub struct Difference {
    pub action: Action,
    pub subject: String,
    /// As in the audit trail.
    pub changes: Value,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Create,
    Update,
    Delete,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = match self.action {
            Action::Create => "create",
            Action::Update => "update",
            Action::Delete => "delete",
        };
        write!(f, "{verb} {}", printable(&self.subject))?;
        self.write_changes(f, &[], &self.changes)
    }
}

impl Difference {
    /// A setting that has parts gets a line for each part that changes.
    fn write_changes(
        &self,
        f: &mut fmt::Formatter<'_>,
        outer: &[&str],
        changes: &Value,
    ) -> fmt::Result {
        for (name, change) in changes.as_object().into_iter().flatten() {
            let (path, from, to) = (
                [outer, &[name.as_str()]].concat(),
                &change["from"],
                &change["to"],
            );
            let is_in_parts = has_parts(&path)
                && to.is_object()
                && (from.is_object() || self.action == Action::Create);
            let name = printable(&path.join("."));
            match audit::changes(from, to).filter(|_| is_in_parts) {
                Some(parts) => self.write_changes(f, &path, &parts)?,
                None if self.action == Action::Create => {
                    write!(f, "\n  {name}: {}", shown(&path, to))?
                }
                None => write!(
                    f,
                    "\n  {name}: {} -> {}",
                    shown(&path, from),
                    shown(&path, to)
                )?,
            }
        }
        Ok(())
    }
}

fn has_parts(path: &[&str]) -> bool {
    matches!(
        path,
        ["limits" | "rotation" | "certificate" | "match"] | ["limits", "claims"]
    )
}

fn shown(path: &[&str], value: &Value) -> String {
    match (value, value.as_i64()) {
        (Value::Null, _) => "(unset)".to_owned(),
        (_, Some(seconds)) if is_a_span(path) => span(seconds),
        (_, Some(at)) if path == ["exp"] => date::display(at),
        (Value::Object(parts), _) if has_parts(path) => {
            let part = |(name, value): (&String, _)| {
                format!(
                    "{}: {}",
                    printable(name),
                    shown(&[path, &[name.as_str()]].concat(), value)
                )
            };
            format!("{{{}}}", Vec::from_iter(parts.iter().map(part)).join(", "))
        }
        _ => printable(&value.to_string()),
    }
}
