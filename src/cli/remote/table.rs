//! Tables that fit a hundred columns, and what goes into their cells.

use std::io::stdout;

use comfy_table::presets::NOTHING;
use comfy_table::{ContentArrangement, Table};

use super::output::printable;
use crate::api::key::KeyView;
use crate::api::status::StatusView;
use crate::cli::terminal::{BAD, GOOD, HEADING, NOTABLE, paint};
use crate::clock::SPAN_UNITS;
use crate::clock::{DAY, Timestamp};
use crate::crypto::Use;
use crate::encoding::date;
use crate::keyset::Status;

const WIDTH: u16 = 100;
const SPACES_BETWEEN_COLUMNS: u16 = 2;
/// What stands for a value that is not set.
const UNSET: &str = "-";
/// It marks a `kid` that was cut. Commands take what is before it.
pub const CUT: char = '…';
/// In characters: enough to tell the keys of a keyset apart.
const SHORT_KID: usize = 12;

/// Columns without rules. A cell that does not fit goes on in the next line.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let text = lay_out(Some(header), rows);
    let (titles, rows) = text.split_at(text.find('\n').unwrap_or(text.len()));
    paint(&stdout(), HEADING, titles) + rows
}

/// Names and their values.
pub fn details<N: ToString>(rows: impl IntoIterator<Item = (N, String)>) -> String {
    let rows = rows.into_iter();
    lay_out(None, rows.map(|(name, value)| [name.to_string(), value]))
}

fn lay_out<const N: usize>(
    header: Option<[&str; N]>,
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table
        .load_style(NOTHING)
        .set_content_arrangement(ContentArrangement::Dynamic)
        // The last column's padding is trimmed.
        .set_width(WIDTH + SPACES_BETWEEN_COLUMNS);
    for row in rows {
        table.add_row(row.map(|cell| printable(&cell)));
    }
    if let Some(header) = header {
        table.set_header(header);
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, SPACES_BETWEEN_COLUMNS));
    }
    table.trim_fmt()
}

/// One row for each key. Without a `status`, as for a `.bak`, a key is just enabled or disabled.
pub fn keys(keys: &[KeyView], status: Option<&StatusView>) -> String {
    const HEADER: [&str; 6] = ["KID", "ALG", "ORIGIN", "STATE", "NOT BEFORE", "EXPIRES"];
    let row = |key: &KeyView| {
        [
            key.jwk.kid.clone(),
            key.jwk.alg.to_string(),
            match &key.provider {
                Some(provider) => format!("{} in {provider}", key.origin),
                None => key.origin.to_string(),
            },
            state(key, status).to_owned(),
            moment(key.jwk.nbf),
            moment(key.jwk.exp),
        ]
    };
    let mut rows: Vec<_> = keys.iter().map(row).collect();
    let width_of = |column: usize| {
        let cells = rows.iter().map(|row| row[column].len());
        cells.fold(HEADER[column].len(), usize::max) + usize::from(SPACES_BETWEEN_COLUMNS)
    };
    let of_the_others: usize = (1..HEADER.len()).map(width_of).sum();
    let room = usize::from(WIDTH).saturating_sub(of_the_others);
    for [kid, ..] in &mut rows {
        *kid = cut(kid, room.max(SHORT_KID));
    }
    let mut text = table(HEADER, rows);
    for (state, style) in [("Active", GOOD), ("Next", NOTABLE), ("Disabled", BAD)] {
        let painted = paint(&stdout(), style, state);
        text = text.replace(&format!("  {state}  "), &format!("  {painted}  "));
    }
    text
}

/// In the console's words.
pub fn state(key: &KeyView, status: Option<&StatusView>) -> &'static str {
    if key.status == Status::Disabled {
        return "Disabled";
    }
    let Some((timeline, now)) =
        status.and_then(|it| Some((&it.timeline, it.timeline.first()?.from)))
    else {
        return "Enabled";
    };
    let turn = timeline
        .iter()
        .position(|span| span.kid.as_ref() == Some(&key.jwk.kid));
    match turn {
        Some(0) => "Active",
        Some(1) => "Next",
        Some(_) => "Scheduled",
        None if key.jwk.r#use == Use::Enc => "Decrypts only",
        None if key.trusted_until.is_none_or(|end| now < end) => "Verifies only",
        None => "Expired",
    }
}

/// A cell for a `kid` in a table that is about something else.
pub fn short_kid(kid: &str) -> String {
    cut(kid, SHORT_KID)
}

fn cut(text: &str, room: usize) -> String {
    if text.chars().count() <= room {
        return text.to_owned();
    }
    text.chars().take(room - 1).chain([CUT]).collect()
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

/// A cell for a date, without its time.
pub fn day(at: impl Into<Option<Timestamp>>) -> String {
    moment(at).split('T').take(1).collect()
}

/// In the largest unit, up to days, that gives a whole number.
pub fn span(seconds: i64) -> String {
    let whole = SPAN_UNITS
        .iter()
        .find(|(_, unit)| *unit <= DAY && seconds % unit == 0);
    optional(whole.map(|(letter, unit)| format!("{}{letter}", seconds / unit)))
}
