//! Comparing JSON texts without rounding. As floats, 9007199254740993 and 9007199254740992 are one
//! number, and a verifier may well take them for two accounts.

use std::collections::BTreeMap;

use serde_json::from_str;
use serde_json::value::RawValue;

/// Whether two texts are one JSON value, however each is spelt.
pub fn is_exactly(one: &RawValue, other: &RawValue) -> bool {
    compare(one.get(), other.get()) == Some(true)
}

/// `None` if they are of different types.
fn compare(one: &str, other: &str) -> Option<bool> {
    Some(match one.bytes().next()? {
        _ if one == other => true,
        b'{' => {
            let read = |text| from_str::<BTreeMap<String, &RawValue>>(text).ok();
            let (one, other) = (read(one)?, read(other)?);
            one.keys().eq(other.keys())
                && one
                    .values()
                    .zip(other.values())
                    .all(|(a, b)| is_exactly(a, b))
        }
        b'[' => {
            let read = |text| from_str::<Vec<&RawValue>>(text).ok();
            let (one, other) = (read(one)?, read(other)?);
            one.len() == other.len() && one.iter().zip(other).all(|(a, b)| is_exactly(a, b))
        }
        b'"' => from_str::<String>(one).ok()? == from_str::<String>(other).ok()?,
        _ => decimal(one)? == decimal(other)?,
    })
}

/// A number's sign, its digits without zeros at either end, and the power of ten of the last one.
fn decimal(number: &str) -> Option<(bool, String, i64)> {
    let unsigned = number.strip_prefix('-').unwrap_or(number);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{fraction}");
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let significant = digits.trim_matches('0');
    if significant.is_empty() {
        return Some((false, String::new(), 0));
    }
    let last_zeros = digits.len() - digits.trim_end_matches('0').len();
    let power =
        i64::from(exponent.parse::<i32>().ok()?) + last_zeros as i64 - fraction.len() as i64;
    Some((unsigned != number, significant.to_owned(), power))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_spellings_of_one_value_are_equal() {
        for (one, other, is_equal) in [
            ("100", "1.0e2", true),
            ("0.05", "5E-2", true),
            ("0", "-0.0", true),
            ("1", "-1", false),
            ("1", "10", false),
            ("9007199254740992", "9007199254740993.0", false),
            ("1", "1.0000000000000000001", false),
            ("1", r#""1""#, false),
            ("true", "null", false),
            (r#""a""#, r#""\u0061""#, true),
            (r#"{"a":[1],"b":null}"#, r#"{"b": null, "a": [1.0]}"#, true),
            (r#"{"a":1}"#, r#"{"A":1}"#, false),
            ("[1]", "[1,1]", false),
        ] {
            let (one, other) = (from_str(one).unwrap(), from_str(other).unwrap());
            assert_eq!(
                [is_exactly(one, other), is_exactly(other, one)],
                [is_equal; 2],
                "{one} {other}"
            );
        }
    }
}
