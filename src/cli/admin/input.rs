//! Dates, spans, files and secrets as they are given on a command line.

use std::io::{IsTerminal, Read, stdin};
use std::path::Path;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::Value;
use serde_json::value::RawValue;
use zeroize::Zeroizing;

use crate::api::token::bare_token;
use crate::cli::Failure;
use crate::clock::{Clock, SPAN_UNITS, Timestamp};
use crate::crypto::jws::looks_like_a_jwt;
use crate::encoding::date::Date;
use crate::encoding::json::RawObject;
use crate::encoding::{json, text};
use crate::keyset::KeysetName;
use crate::named::Named;

const NEEDS_UNIT: &str = "a span needs a unit, such as 90d";
/// A bare number below this would be a date in the spring of 1970.
const EARLIEST_LIKELY_DATE: Timestamp = 10_000_000;

/// `90d`. A bare 90 could as well mean days as seconds.
pub fn span(text: &str) -> Result<i64, String> {
    if text.trim().parse::<u32>().is_ok() {
        Err(NEEDS_UNIT.to_owned())
    } else {
        lifetime(text)
    }
}

/// A span, or a number of seconds, which is how token lifetimes are usually given.
pub fn lifetime(text: &str) -> Result<i64, String> {
    let text = text.trim();
    let (count, unit) = SPAN_UNITS
        .into_iter()
        .find_map(|(letter, unit)| Some((text.strip_suffix(letter)?, unit)))
        .unwrap_or((text, 1));
    let count: u32 = count
        .parse()
        .map_err(|_| "write a span as a number with s, m, h, d, w or y, such as 90d")?;
    Ok(i64::from(count) * unit)
}

/// A date, `now`, or a span from now.
pub fn moment(text: &str) -> Result<Timestamp, String> {
    date_or_span(text, |now, span| now + span)
}

/// Like `moment`, but a span counts back.
pub fn past_moment(text: &str) -> Result<Timestamp, String> {
    date_or_span(text, |now, span| (now - span).max(1))
}

fn date_or_span(text: &str, shift: fn(Timestamp, i64) -> Timestamp) -> Result<Timestamp, String> {
    let now = Clock::system().now();
    match (text, lifetime(text)) {
        ("now", _) => Ok(now),
        (_, Ok(span)) if !text.ends_with(|c: char| c.is_ascii_digit()) => Ok(shift(now, span)),
        // As seconds since 1970 it would quietly make a key that has long expired.
        (_, Ok(..EARLIEST_LIKELY_DATE)) => Err(NEEDS_UNIT.to_owned()),
        _ => Date::parse(text)
            .map_err(|error| format!("{error}; or a span from now, such as 90d"))?
            .timestamp()
            .ok_or_else(|| "the date is empty".to_owned()),
    }
}

/// A value, or `none` to clear it.
#[derive(Clone, Copy)]
pub struct Clearable(pub Option<i64>);

/// A parser that also takes `none`.
pub fn or_none(
    read: fn(&str) -> Result<i64, String>,
) -> impl Fn(&str) -> Result<Clearable, String> + Clone {
    move |text| {
        if text == "none" {
            Ok(Clearable(None))
        } else {
            read(text).map(|value| Clearable(Some(value)))
        }
    }
}

/// Lets help and shell completion list the names.
pub fn choice<T: Named + PartialEq + Send + Sync>() -> impl TypedValueParser<Value = T> {
    choice_of(T::ALL)
}

/// Like `choice`, for only some of the values.
pub fn choice_of<T: Named + PartialEq + Send + Sync>(
    values: &'static [T],
) -> impl TypedValueParser<Value = T> {
    let spellings = values
        .iter()
        .map(|value| clap::builder::PossibleValue::new(value.name()));
    let aliases = T::ALIASES
        .iter()
        .filter(|(_, value)| values.contains(value))
        .map(|(alias, _)| clap::builder::PossibleValue::new(alias).hide(true));
    PossibleValuesParser::new(spellings.chain(aliases))
        .try_map(|name| T::parse(&name).ok_or("unknown"))
}

/// A file's bytes, or standard input's for `-`.
pub fn file(path: &Path) -> Result<Zeroizing<Vec<u8>>, Failure> {
    /// Far more than the service takes in one call. A settings file can come near it.
    const LARGEST_MIB: u64 = 64;
    let mut bytes = Zeroizing::new(Vec::new());
    let source: std::io::Result<Box<dyn Read>> = if path == Path::new("-") {
        Ok(Box::new(stdin()))
    } else {
        std::fs::File::open(path).map(|file| Box::new(file) as _)
    };
    let read = source.and_then(|source| source.take(LARGEST_MIB << 20).read_to_end(&mut bytes));
    read.map_err(|error| {
        format!(
            "cannot read {}: {error}",
            crate::error::quoted(&path.to_string_lossy())
        )
    })?;
    if bytes.len() as u64 == LARGEST_MIB << 20 {
        return Err(format!("the file is larger than {LARGEST_MIB} MiB").into());
    }
    Ok(bytes)
}

/// JSON that is given as it is, or in a file. `what` names the argument.
pub fn json(argument: &str, what: &str) -> Result<Value, Failure> {
    let bytes = if argument.trim_start().starts_with('{') {
        Zeroizing::new(argument.as_bytes().to_vec())
    } else {
        file(Path::new(argument))?
    };
    let text = text::decode(&bytes, None).map_err(|error| error.within(what))?;
    let value = json::parse_forgiving(&text).map_err(|error| error.within(what))?;
    // Null, as from a `jq` that found nothing, would mean "no limits".
    if !value.is_object() {
        return Err(format!("{what} must be a JSON object").into());
    }
    Ok(value)
}

/// From the file if one is named, else from a prompt, else from standard input.
/// One line ending is dropped, because editors and `echo` add it. Spaces stay.
pub fn secret(path: Option<&Path>, prompt: &str) -> Result<Zeroizing<String>, Failure> {
    if path.is_none() && stdin().is_terminal() {
        return Ok(Zeroizing::new(rpassword::prompt_password(format!(
            "{prompt}: "
        ))?));
    }
    let bytes = file(path.unwrap_or(Path::new("-")))?;
    let text = text::decode(&bytes, None).map_err(|error| error.within(prompt))?;
    Ok(Zeroizing::new(text::without_line_ending(&text).to_owned()))
}

/// Like `secret`, for a token.
pub fn token(path: Option<&Path>) -> Result<String, Failure> {
    Ok(bare_token(&secret(path, "Token")?))
}

/// For an argument that should name a keyset.
pub fn refuse_token_as_argument(argument: &str) -> Result<(), Failure> {
    if looks_like_a_jwt(argument.as_bytes()) && KeysetName::parse(argument).is_none() {
        return Err(
            "give the token on standard input or with --token-file: other users can see arguments"
                .into(),
        );
    }
    Ok(())
}

/// The value of `--header`, as it was typed.
pub fn header(json: Option<&str>) -> Result<Option<Box<RawValue>>, Failure> {
    let Some(json) = json else {
        return Ok(None);
    };
    RawObject::parse(json).map_err(|error| error.within("--header"))?;
    Ok(Some(serde_json::from_str(json)?))
}
