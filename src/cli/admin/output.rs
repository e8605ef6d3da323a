//! Tables for people, JSON for programs. Warnings go to standard error either way.

use std::io::{self, Write, stderr, stdout};

use comfy_table::Table;
use comfy_table::presets::NOTHING;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::input::UNITS;
use crate::api::envelope::{Empty, Warned};
use crate::api::key::KeyView;
use crate::cli::Failure;
use crate::clock::{DAY, Timestamp};
use crate::encoding::date;
use crate::warning::{Severity, Warning};

/// What stands in a table for a value that is not set.
const UNSET: &str = "-";

/// How a command prints.
pub struct Output {
    pub json: bool,
}

/// An answer of the service.
pub struct Received<T> {
    pub value: T,
    pub warnings: Vec<Warning>,
    /// As it was sent, with the members that only a newer release knows.
    pub json: String,
}

impl<T: DeserializeOwned> Received<T> {
    /// No body is the same as `{}`.
    pub fn parse(body: String) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        struct Warnings {
            #[serde(default)]
            warnings: Vec<Warning>,
        }

        // serde's message could quote a key.
        let unreadable = |_| {
            "the answer is not from policy-keys, or from a newer release; check --url, or update \
             this program"
        };
        let json = if body.is_empty() {
            "{}".to_owned()
        } else {
            body
        };
        let Warnings { warnings } = serde_json::from_str(&json).map_err(unreadable)?;
        let value = serde_json::from_str(&json).map_err(unreadable)?;
        Ok(Self {
            value,
            warnings,
            json,
        })
    }
}

impl<T: Serialize> Received<T> {
    /// For a command that shows something other than what the service sent.
    pub fn made_of(value: T, warnings: Vec<Warning>) -> Result<Self, Failure> {
        let whole = Warned { value, warnings };
        let json = serde_json::to_string(&whole)?;
        Ok(Self {
            value: whole.value,
            warnings: whole.warnings,
            json,
        })
    }
}

impl Output {
    /// Prints the answer's JSON, or what `for_people` makes of it.
    pub fn show<T>(
        &self,
        answer: &Received<T>,
        for_people: impl FnOnce(&T) -> String,
    ) -> Result<(), Failure> {
        for warning in &answer.warnings {
            warn(warning)?;
        }
        if self.json {
            writeln!(
                stdout(),
                "{:#}",
                serde_json::from_str::<Value>(&answer.json)?
            )?;
        } else {
            writeln!(stdout(), "{}", for_people(&answer.value))?;
        }
        Ok(())
    }

    /// For a call whose answer has no body.
    pub fn done(&self, message: String) -> Result<(), Failure> {
        self.show(&Received::made_of(Empty {}, Vec::new())?, |_| message)
    }
}

/// Prints one warning to standard error.
pub fn warn(warning: &Warning) -> io::Result<()> {
    let message = printable(&warning.message);
    let code = printable(warning.code.name());
    let severity = match warning.severity {
        Severity::Critical => "critical: ",
        Severity::Warning => "",
        Severity::Info => "info: ",
    };
    writeln!(stderr(), "warning: {severity}{message} ({code})")
}

/// Columns without rules. A header of empty titles is left out.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_style(NOTHING);
    for row in rows {
        table.add_row(row.map(|cell| printable(&cell)));
    }
    if header.iter().any(|title| !title.is_empty()) {
        table.set_header(header);
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

/// One row for each key.
pub fn keys_table(keys: &[KeyView], active_kid: Option<&str>) -> String {
    let row = |key: &KeyView| {
        let jwk = &key.jwk;
        let status = if active_kid == Some(&jwk.kid) {
            "active".to_owned()
        } else {
            key.status.to_string()
        };
        [
            jwk.kid.clone(),
            jwk.r#use.to_string(),
            jwk.alg.to_string(),
            match &key.provider {
                Some(provider) => format!("{} in {provider}", key.origin),
                None => key.origin.to_string(),
            },
            status,
            moment(jwk.nbf),
            moment(jwk.exp),
        ]
    };
    table(
        [
            "KID",
            "USE",
            "ALG",
            "ORIGIN",
            "STATUS",
            "NOT BEFORE",
            "EXPIRES",
        ],
        keys.iter().map(row),
    )
}

/// Drops control characters, so that no answer can drive the terminal.
pub fn printable(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).collect()
}

/// Like `printable`, for text of several lines. The last has no line ending.
pub fn printable_lines(text: &str) -> String {
    let lines: Vec<_> = text.lines().map(printable).collect();
    lines.join("\n")
}

/// A cell for a value that may not be set.
pub fn optional(value: Option<impl ToString>) -> String {
    value.map_or_else(|| UNSET.to_owned(), |value| value.to_string())
}

/// A cell for whether something is there.
pub fn yes_or_no(is_there: bool) -> String {
    if is_there { "yes" } else { "no" }.to_owned()
}

/// A cell for a date.
pub fn moment(at: impl Into<Option<Timestamp>>) -> String {
    optional(at.into().map(date::display))
}

/// In the largest unit, up to days, that gives a whole number.
pub fn span(seconds: i64) -> String {
    let whole = UNITS
        .iter()
        .find(|(_, unit)| *unit <= DAY && seconds % unit == 0);
    optional(whole.map(|(letter, unit)| format!("{}{letter}", seconds / unit)))
}
