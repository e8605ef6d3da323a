//! Two JSON readers: a forgiving one for management calls, and an exact one for claims.
//!
//! Both refuse a repeated member, because programs disagree on which one counts. Their errors give
//! a position and never quote the input, which may be a key.

use std::borrow::Cow;
use std::fmt;

use serde::Serialize;
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use zeroize::Zeroizing;

use crate::error::{Code, Error, Result, quoted};

const MAX_DEPTH: usize = 64;

/// Reads JSON, also with single quotes, trailing commas, comments, and line breaks inside strings.
pub fn parse_forgiving(text: &str) -> Result<Value> {
    parse_leniently::<true>(text)
}

/// Like `parse_forgiving`, but a repeated member is refused even if its value is the same.
pub fn parse_without_repeats(text: &str) -> Result<Value> {
    parse_leniently::<false>(text)
}

/// Refuses all but strict JSON with no repeated name and no lone surrogate, at any depth.
pub fn check_is_unambiguous(text: &str) -> Result<()> {
    check_depth(text)?;
    let parsed = serde_json::from_str::<Unique<false>>(text);
    let Unique(value) = parsed.map_err(|error| not_json(error.line(), error.column()))?;
    value.map(drop)
}

fn parse_leniently<const TAKES_EQUAL_REPEATS: bool>(text: &str) -> Result<Value> {
    let text = normalise(text)?;
    let parsed = serde_json::from_str::<Unique<TAKES_EQUAL_REPEATS>>(&text)
        .or_else(|_| json5::from_str(&text));
    let Unique(value) = parsed.map_err(|error| match error.position() {
        Some(at) => not_json(at.line + 1, at.column + 1),
        None => Error::invalid("not valid JSON: the text ends too early"),
    })?;
    value
}

/// Undoes the escapes of JSON, shells and properties files in a text that has no backslash of its
/// own, so that any number of them is one escape. An escape that none of them has stays.
pub fn unescape_loosely(text: &str) -> Zeroizing<String> {
    let mut plain = Zeroizing::new(String::with_capacity(text.len()));
    let mut pieces = text.split('\\');
    plain.extend(pieces.next());
    for piece in pieces {
        let (meaning, length) = match piece.as_bytes().first() {
            Some(b'n' | b'r' | b't' | b'f') => (Some('\n'), 1),
            Some(b'u') if let Some(character) = code_point(piece) => {
                (Some(character), "u0000".len())
            }
            Some(unknown) if unknown.is_ascii_alphanumeric() => (Some('\\'), 0),
            Some(_) | None => (None, 0),
        };
        plain.extend(meaning);
        plain.push_str(&piece[length..]);
    }
    plain
}

/// The character that `u002B…` begins with.
fn code_point(escape: &str) -> Option<char> {
    let digits = escape
        .get(1..5)
        .filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))?;
    char::from_u32(u32::from_str_radix(digits, 16).ok()?)
}

/// Serialises a type whose `Serialize` cannot fail: one without non-string map keys.
pub fn to_vec(value: &impl Serialize) -> Vec<u8> {
    // Room for a signed token, which is the commonest answer.
    to_vec_of_about(1024, value)
}

/// Like `to_vec`, for a large value: growing a buffer takes up to three times its size.
pub fn to_vec_of_about(len: usize, value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(len);
    serde_json::to_writer(&mut bytes, value).expect("the type has only string keys");
    bytes
}

/// Refuses nesting that could exhaust a verifier's stack.
pub fn check_depth(text: &str) -> Result<()> {
    let openers = text
        .bytes()
        .filter(|byte| matches!(byte, b'{' | b'['))
        .count();
    if openers > MAX_DEPTH {
        normalise(text)?;
    }
    Ok(())
}

/// The members of a strict JSON object in their order, each value exactly as it was written.
#[derive(Default)]
pub struct RawObject<'a>(Vec<RawMember<'a>>);

pub(super) type RawMember<'a> = (Cow<'a, str>, &'a RawValue);

impl<'a> RawObject<'a> {
    /// Refuses a name that is given twice.
    pub fn parse(text: &'a str) -> Result<Self> {
        let object = Self::parse_with_repeats(text)?;
        let mut names: Vec<&str> = object.iter().map(|(name, _)| name).collect();
        names.sort_unstable();
        match names.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => Err(repeated(pair[0])),
            None => Ok(object),
        }
    }

    /// For text that is only looked at, as some other reader might look at it.
    pub fn parse_with_repeats(text: &'a str) -> Result<Self> {
        serde_json::from_str(text).map_err(|error| {
            if error.is_data() {
                Error::invalid("must be a JSON object")
            } else {
                not_json(error.line(), error.column())
            }
        })
    }

    /// The first member of that name.
    pub fn get(&self, name: &str) -> Option<&'a RawValue> {
        self.iter()
            .find(|(member, _)| *member == name)
            .map(|(_, value)| value)
    }

    /// A member, if it is there and is a `T`.
    pub fn get_as<T: Deserialize<'a>>(&self, name: &str) -> Option<T> {
        serde_json::from_str(self.get(name)?.get()).ok()
    }

    /// A member that may be absent or null. The outer `None` means that it is not a string either.
    pub fn optional_string(&self, name: &str) -> Option<Option<String>> {
        match self.get(name) {
            Some(_) => self.get_as(name),
            None => Some(None),
        }
    }

    /// Replaces the value of the field at `place`, or with none, adds a field.
    pub fn set(&mut self, place: Option<usize>, name: &'a str, value: &'a RawValue) {
        match place {
            Some(place) => self.0[place].1 = value,
            None => self.0.push((name.into(), value)),
        }
    }

    /// Takes out the field of this name, if it is null.
    pub fn remove_if_null(&mut self, name: &str) {
        self.0
            .retain(|(field, value)| field != name || value.get() != "null");
    }

    pub(super) fn into_members(self) -> std::vec::IntoIter<RawMember<'a>> {
        self.0.into_iter()
    }

    /// The names and values, in their order.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &'a RawValue)> {
        self.0.iter().map(|(name, value)| (name.as_ref(), *value))
    }
}

/// Writes an object member by member, so that raw values pass through untouched.
pub struct ObjectWriter(Vec<u8>);

impl ObjectWriter {
    /// An empty object, with room for this many bytes.
    pub fn with_capacity(capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(capacity);
        bytes.push(b'{');
        Self(bytes)
    }

    /// Appends a member. Nothing checks that its name is new.
    pub fn member(&mut self, name: &str, value: &(impl Serialize + ?Sized)) {
        if self.0.len() > 1 {
            self.0.push(b',');
        }
        serde_json::to_writer(&mut self.0, name).expect("writing to memory cannot fail");
        self.0.push(b':');
        serde_json::to_writer(&mut self.0, value).expect("writing to memory cannot fail");
    }

    /// The object's text.
    pub fn finish(mut self) -> Vec<u8> {
        self.0.push(b'}');
        // Growing doubled it, and a batch holds a thousand.
        self.0.shrink_to(self.0.len() + 1024);
        self.0
    }
}

fn not_json(line: usize, column: usize) -> Error {
    Error::invalid(format!("not valid JSON at line {line}, column {column}"))
}

pub fn repeated(name: &str) -> Error {
    Error::invalid(format!(
        "the member {} is given twice; send it once",
        quoted(name)
    ))
}

/// Bounds the nesting before a recursive parser sees it, escapes line breaks inside strings, and
/// refuses escapes that JSON lacks: JSON5 would read the secret `pa\ss` as `pass`.
fn normalise(text: &str) -> Result<String> {
    let mut out = String::with_capacity(text.len());
    let mut chars = text.chars().peekable();
    let mut quote = None;
    let mut depth = 0_usize;
    while let Some(c) = chars.next() {
        match (quote, c) {
            (Some(_), '\\') => match chars.next() {
                Some(escaped @ ('"' | '\'' | '\\' | '/' | 'b' | 'f' | 'n' | 'r' | 't' | 'u')) => {
                    out.extend([c, escaped])
                }
                _ => {
                    return Err(Error::invalid(
                        "not valid JSON: a backslash in a string must be written as \\\\",
                    ));
                }
            },
            (Some(_), '\n' | '\r' | '\t') => out.extend(c.escape_default()),
            (None, '/') if chars.next_if_eq(&'/').is_some() => {
                while chars.next_if(|c| !matches!(c, '\n' | '\r')).is_some() {}
            }
            (None, '/') if chars.next_if_eq(&'*').is_some() => {
                while chars
                    .next()
                    .is_some_and(|c| c != '*' || chars.next_if_eq(&'/').is_none())
                {}
                out.push(' ');
            }
            _ => {
                match (quote, c) {
                    (Some(open), _) if open == c => quote = None,
                    (None, '"' | '\'') => quote = Some(c),
                    (None, '{' | '[') => depth += 1,
                    (None, '}' | ']') => depth = depth.saturating_sub(1),
                    _ => {}
                }
                out.push(c);
            }
        }
        if depth > MAX_DEPTH {
            return Err(Code::LimitExceeded.because(format!(
                "the JSON is nested more than {MAX_DEPTH} levels deep"
            )));
        }
    }
    Ok(out)
}

impl<'de> Deserialize<'de> for RawObject<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(serde::Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

        struct Members;
        impl<'de> Visitor<'de> for Members {
            type Value = RawObject<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let mut members = Vec::new();
                while let Some((Name(name), value)) = map.next_entry()? {
                    members.push((name, value));
                }
                Ok(RawObject(members))
            }
        }
        deserializer.deserialize_map(Members)
    }
}

/// A value, or the error that names a member repeated somewhere inside it.
struct Unique<const TAKES_EQUAL_REPEATS: bool>(Result<Value>);

impl<'de, const TAKES_EQUAL_REPEATS: bool> Deserialize<'de> for Unique<TAKES_EQUAL_REPEATS> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer
            .deserialize_any(UniqueVisitor::<TAKES_EQUAL_REPEATS>)
            .map(Self)
    }
}

struct UniqueVisitor<const TAKES_EQUAL_REPEATS: bool>;

impl<'de, const TAKES_EQUAL_REPEATS: bool> Visitor<'de> for UniqueVisitor<TAKES_EQUAL_REPEATS> {
    type Value = Result<Value>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(Ok(Value::Null))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Self::Value, E> {
        Ok(Ok(value.into()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Self::Value, E> {
        Ok(Ok(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Self::Value, E> {
        Ok(Ok(value.into()))
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<Self::Value, E> {
        if value.is_finite() {
            Ok(Ok(value.into()))
        } else {
            Err(E::custom("not a finite number"))
        }
    }

    fn visit_str<E>(self, value: &str) -> Result<Self::Value, E> {
        Ok(Ok(value.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Self::Value, A::Error> {
        let mut items = Vec::new();
        while let Some(Unique::<TAKES_EQUAL_REPEATS>(item)) = seq.next_element()? {
            items.push(item);
        }
        Ok(items.into_iter().collect())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = Map::new();
        let mut fault = None;
        while let Some((name, Unique(value))) =
            map.next_entry::<String, Unique<TAKES_EQUAL_REPEATS>>()?
        {
            let may_repeat =
                |earlier: &Value, value: &Value| TAKES_EQUAL_REPEATS && earlier == value;
            match value {
                Ok(value)
                    if members
                        .get(&name)
                        .is_none_or(|earlier| may_repeat(earlier, &value)) =>
                {
                    members.insert(name, value);
                }
                Ok(_) => fault = Some(repeated(&name)),
                Err(error) => fault = Some(error),
            }
        }
        Ok(fault.map_or(Ok(Value::Object(members)), Err))
    }
}
