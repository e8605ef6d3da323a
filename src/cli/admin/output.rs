//! Tables for people, JSON for programs. Warnings go to standard error either way.

use std::io::{Write, stderr, stdout};

use comfy_table::Table;
use comfy_table::presets::NOTHING;
use serde_json::Value;

use super::input::UNITS;
use crate::cli::Failure;
use crate::encoding::date;

pub struct Output {
    pub json: bool,
}

impl Output {
    pub fn show(
        &self,
        answer: &Value,
        for_people: impl FnOnce(&Value) -> String,
    ) -> Result<(), Failure> {
        items(&answer["warnings"]).iter().try_for_each(warn)?;
        if self.json {
            writeln!(stdout(), "{answer:#}")
        } else {
            writeln!(stdout(), "{}", for_people(answer))
        }?;
        Ok(())
    }

    pub fn done(&self, message: String) -> Result<(), Failure> {
        self.show(&serde_json::json!({}), |_| message)
    }
}

pub fn warn(warning: &Value) -> std::io::Result<()> {
    writeln!(
        stderr(),
        "warning: {} ({})",
        text(&warning["message"]),
        text(&warning["code"])
    )
}

pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_style(NOTHING).add_rows(rows);
    if header.iter().any(|title| !title.is_empty()) {
        table.set_header(header);
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

pub fn keys_table(keys: &[Value], active_kid: &Value) -> String {
    let row = |key: &Value| {
        let [kid, usage, alg, origin, status] =
            ["kid", "use", "alg", "origin", "status"].map(|name| text(&key[name]));
        let status = if key["kid"] == *active_kid {
            "active".to_owned()
        } else {
            status
        };
        [
            kid,
            usage,
            alg,
            origin,
            status,
            moment(&key["nbf"]),
            moment(&key["exp"]),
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

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// Control characters are dropped, so that no answer can drive the terminal.
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => text.chars().filter(|c| !c.is_control()).collect(),
        other => other.to_string(),
    }
}

pub fn moment(value: &Value) -> String {
    value.as_i64().map_or("-".to_owned(), date::display)
}

pub fn span(value: &Value) -> String {
    let whole = |seconds: i64| {
        UNITS[2..]
            .iter()
            .find(|(_, unit)| seconds % unit == 0)
            .map(|(letter, unit)| format!("{}{letter}", seconds / unit))
    };
    value.as_i64().and_then(whole).unwrap_or("-".to_owned())
}
