//! Dates as seconds, milliseconds or ISO 8601.

use chrono::{DateTime, NaiveDate, NaiveTime, SecondsFormat};

use crate::clock::{DAY, Timestamp};
use crate::error::{Error, Result};

/// The last second of the year 9999. Larger numbers are milliseconds.
pub const LATEST: Timestamp = 253_402_300_799;

const FORMS: &str =
    "use seconds since 1970, or ISO 8601 such as 2027-03-01 or 2027-03-01T12:00:00Z";

/// A date as it was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Date {
    /// `0` or `""`.
    Unset,
    At(Timestamp),
    /// Already converted to seconds; the caller warns about the guess.
    FromMilliseconds(Timestamp),
}

impl Date {
    /// Reads seconds, milliseconds or ISO 8601, and refuses what would need a guess.
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        if text.is_empty() {
            return Ok(Self::Unset);
        }
        // Tried before numbers, so that 20270301 is a day in 2027 and not a second in 1970.
        if let Some(seconds) = iso_8601(&text.to_ascii_uppercase()) {
            return if seconds == 0 {
                Ok(Self::Unset)
            } else {
                in_range(seconds).map(Self::At)
            };
        }
        // Windows PowerShell's ConvertTo-Json writes this form.
        if let Some(millis) = text
            .strip_prefix("/Date(")
            .and_then(|rest| rest.strip_suffix(")/")?.parse::<i64>().ok())
        {
            return in_range(millis / 1000).map(Self::At);
        }
        match text.parse::<f64>() {
            Ok(number) if number.is_finite() => Self::from_number(number),
            _ if has_day_and_month_first(text) => Err(Error::invalid(format!(
                "the date is ambiguous, as day and month could be swapped; {FORMS}"
            ))),
            _ => Err(Error::invalid(format!("not a date; {FORMS}"))),
        }
    }

    /// Reads seconds or milliseconds.
    pub fn from_number(number: f64) -> Result<Self> {
        match number.floor() as i64 {
            0 => Ok(Self::Unset),
            millis if millis > LATEST => in_range(millis / 1000).map(Self::FromMilliseconds),
            seconds => in_range(seconds).map(Self::At),
        }
    }

    /// `None` if it is unset.
    pub fn timestamp(self) -> Option<Timestamp> {
        match self {
            Self::Unset => None,
            Self::At(seconds) | Self::FromMilliseconds(seconds) => Some(seconds),
        }
    }
}

/// RFC 3339 in UTC.
pub fn display(at: Timestamp) -> String {
    DateTime::from_timestamp(at, 0).map_or_else(
        || at.to_string(),
        |at| at.to_rfc3339_opts(SecondsFormat::Secs, true),
    )
}

fn in_range(seconds: Timestamp) -> Result<Timestamp> {
    if (1..=LATEST).contains(&seconds) {
        Ok(seconds)
    } else {
        Err(Error::invalid(
            "the date must lie after the start of 1970 and before the year 10000",
        ))
    }
}

fn has_day_and_month_first(text: &str) -> bool {
    let short_number = |part: &&str| part.len() <= 2 && part.parse::<u8>().is_ok();
    text.splitn(3, ['/', '.', '-'])
        .take_while(short_number)
        .count()
        >= 2
}

fn iso_8601(text: &str) -> Option<Timestamp> {
    let (day, clock) = text.split_once(['T', ' ']).unwrap_or((text, ""));
    let (time, zone) = clock.split_at(clock.find(['Z', 'U', 'G', '+', '-']).unwrap_or(clock.len()));
    let midnight = calendar_day(day)?
        .and_time(NaiveTime::MIN)
        .and_utc()
        .timestamp();
    Some(midnight + second_of_day(time.trim())? - zone_offset(zone)?)
}

fn calendar_day(text: &str) -> Option<NaiveDate> {
    // A four-digit year comes first, or the order of the rest would be a guess.
    text.get(..4)?
        .parse::<u16>()
        .ok()
        .filter(|year| *year >= 1000 || text.len() == 10)?;
    let formats: &[&str] = match text.len() {
        8 if text.bytes().all(|byte| byte.is_ascii_digit()) => &["%Y%m%d"],
        // In 2027-03, the 03 is a month and not the third day of the year.
        ..8 => &[],
        _ => &["%Y-%m-%d", "%Y/%m/%d", "%G-W%V-%u", "%Y-%j"],
    };
    formats
        .iter()
        .find_map(|format| NaiveDate::parse_from_str(text, format).ok())
}

fn second_of_day(text: &str) -> Option<i64> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    let mut pairs = digit_pairs(whole)?;
    if !fraction.bytes().all(|byte| byte.is_ascii_digit())
        || (!fraction.is_empty() && pairs.len() < 3)
    {
        return None;
    }
    pairs.resize(pairs.len().max(3), 0);
    match pairs[..] {
        [24, 0, 0] => Some(DAY),
        [hour @ ..24, minute @ ..60, second @ ..=60] => {
            Some((hour * 3600 + minute * 60 + second).into())
        }
        _ => None,
    }
}

fn zone_offset(zone: &str) -> Option<i64> {
    if matches!(zone, "" | "Z" | "UTC" | "GMT") {
        return Some(0);
    }
    let (sign, digits) = match zone.split_at_checked(1)? {
        ("+", digits) => (1, digits),
        ("-", digits) => (-1, digits),
        _ => return None,
    };
    match digit_pairs(digits)?[..] {
        [hours @ ..24] => Some(sign * i64::from(hours) * 3600),
        [hours @ ..24, minutes @ ..60] => Some(sign * i64::from(hours * 3600 + minutes * 60)),
        _ => None,
    }
}

/// `12:30` or `1230` as `[12, 30]`.
fn digit_pairs(text: &str) -> Option<Vec<u32>> {
    let pair = |digits: &[u8]| match digits {
        [tens @ b'0'..=b'9', ones @ b'0'..=b'9'] => {
            Some(u32::from((tens - b'0') * 10 + (ones - b'0')))
        }
        _ => None,
    };
    if text.contains(':') {
        text.split(':').map(|part| pair(part.as_bytes())).collect()
    } else {
        text.as_bytes().chunks(2).map(pair).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_moment_gives_the_same_second() {
        for text in [
            "1803859200",
            " 1803859200.0 ",
            "1.8038592e9",
            "2027-03-01",
            "2027/03/01",
            "20270301",
            "2027-W09-1",
            "2027-060",
            "2027-02-28T24:00:00Z",
            "2027-03-01T00:00",
            "2027-03-01 00:00:00",
            "2027-03-01t00:00:00z",
            "2027-03-01T00:00:00.1234567Z",
            "2027-03-01 00:00:00 UTC",
            "2027-03-01T01:00:00+01:00",
            "2027-02-28T18:30:00-0530",
            "2027-03-01 02:00:00 +02",
            "20270301T000000Z",
            "/Date(1803859200000)/",
        ] {
            assert_eq!(Date::parse(text), Ok(Date::At(1_803_859_200)), "{text}");
        }
    }

    #[test]
    fn milliseconds_begin_after_the_year_9999() {
        assert_eq!(Date::parse("253402300799"), Ok(Date::At(LATEST)));
        assert_eq!(
            Date::parse("253402300800"),
            Ok(Date::FromMilliseconds(253_402_300))
        );
    }

    #[test]
    fn a_date_that_needs_a_guess_is_refused() {
        for text in ["01/02/2027", "1.2.2027", "01-02-27", "01/02/2027 10:00"] {
            assert!(
                Date::parse(text).unwrap_err().message.contains("ambiguous"),
                "{text}"
            );
        }
        for text in [
            "-5",
            "1e30",
            "NaN",
            "soon",
            "2027-03",
            "2027-02-30",
            "2027-03-01T25:00",
            "2027-03-01 10:00 PM",
            "0001-01-01",
        ] {
            assert!(Date::parse(text).is_err(), "{text}");
        }
    }
}
