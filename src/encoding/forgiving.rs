//! Reads a management request into a derived struct, as people and their tools really write it.
//!
//! - Names match in any letter case, and `@odata.*` members are passed over.
//! - Null is the same as absent, unless the field asks for `nullable`.
//! - Numbers and booleans may be sent as strings.
//! - An unknown member is a warning, or an error if the struct has `deny_unknown_fields`.
//!
//! This works because serde tells `deserialize_struct` the names of the fields. `serde(flatten)`
//! hides them, so requests do not use it.

use std::collections::BTreeMap;
use std::slice;

use serde::de::value::StrDeserializer;
use serde::de::{DeserializeOwned, DeserializeSeed, Deserializer, Expected, MapAccess, Visitor};
use serde::{Deserialize, Serialize, forward_to_deserialize_any};
use serde_json::{Map, Value};

use super::date::{self, Date};
use super::json;
use super::member_error::{MemberError, unknown_member};
use crate::clock::Timestamp;
use crate::error::{Error, Result, quoted};
use crate::warning::{Warning, WarningCode};

const MAX_NAMES_IN_A_MESSAGE: usize = 20;

/// A date in any form that `Date` reads. It is `None` if it was sent as `0` or `""`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct DateMember(pub Option<Timestamp>);

/// The name by which serde announces a `DateMember`.
const DATE_MEMBER: &str = "DateMember";

/// For `deserialize_with`, together with `default`: null gives `Some(None)`, which clears a value.
pub fn nullable<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// For a `nullable` date in a change. `0` and `""` are refused: they are what a failed script
/// sends.
pub fn date_change(
    name: &str,
    sent: Option<Option<DateMember>>,
) -> Result<Option<Option<Timestamp>>> {
    match sent {
        None => Ok(None),
        Some(None) => Ok(Some(None)),
        Some(Some(DateMember(Some(at)))) => Ok(Some(Some(at))),
        Some(Some(DateMember(None))) => Err(Error::invalid(format!(
            "'{name}' is 0 or empty; send a date, or null to clear it"
        ))),
    }
}

/// Text without the spaces around it, and `None` if that leaves nothing.
pub fn trimmed(text: Option<&str>) -> Option<&str> {
    text.map(str::trim).filter(|text| !text.is_empty())
}

/// One member of an object, by its name in any letter case. Null is the same as absent.
pub fn member<'a>(object: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
    let mut members = object.iter().filter(|(_, value)| !value.is_null());
    let (_, value) = members.find(|(given, _)| given.trim().eq_ignore_ascii_case(name))?;
    Some(value)
}

/// The members of an object. Each is taken out as it is read, so what remains is unknown.
pub struct Members {
    /// By lower-case name: the name as sent, and the value.
    by_name: BTreeMap<String, (String, Value)>,
    hidden: &'static [&'static str],
    warnings: Vec<Warning>,
}

impl Members {
    /// Refuses two spellings of one name that have different values.
    pub fn new(value: Value) -> Result<Self> {
        let Value::Object(object) = value else {
            return Err(Error::invalid("must be a JSON object"));
        };
        let mut by_name: BTreeMap<String, (String, Value)> = BTreeMap::new();
        for (name, value) in object {
            let folded = name.trim().to_ascii_lowercase();
            if folded.contains("@odata.") {
                continue;
            }
            if let Some((_, earlier)) = by_name.get(&folded) {
                if value.is_null() || *earlier == value {
                    continue;
                }
                if !earlier.is_null() {
                    return Err(json::repeated(&name));
                }
            }
            by_name.insert(folded, (name, value));
        }
        Ok(Self {
            by_name,
            hidden: &[],
            warnings: Vec::new(),
        })
    }

    /// Makes these fields of the struct count as unknown.
    pub fn hiding(self, hidden: &'static [&'static str]) -> Self {
        Self { hidden, ..self }
    }

    /// Reads all the members into a struct.
    pub fn into_struct<T: DeserializeOwned>(mut self) -> Result<(T, Vec<Warning>)> {
        let request = T::deserialize(&mut self)?;
        Ok((request, self.finish()))
    }

    /// Reads one member. For a JWK, in which one member decides which others count.
    pub fn take<T: DeserializeOwned>(&mut self, name: &str) -> Result<Option<T>> {
        let value = self.remove(name).unwrap_or_default();
        let member = Member {
            name,
            value,
            warnings: &mut self.warnings,
        };
        Ok(Option::deserialize(member).map_err(|error| error.in_member(name))?)
    }

    /// Reads one member that is a date.
    pub fn take_date(&mut self, name: &str) -> Result<Option<Timestamp>> {
        Ok(self.take(name)?.and_then(|DateMember(at)| at))
    }

    /// A string member, which stays there to be read.
    pub fn peek_text(&self, name: &str) -> Option<&str> {
        let (_, value) = self.by_name.get(&name.to_ascii_lowercase())?;
        value.as_str()
    }

    /// Drops members that are known but have no effect, such as those that only answers carry.
    pub fn ignore(&mut self, names: &[&str]) {
        for name in names {
            self.remove(name);
        }
    }

    /// Ends the reading, and names what was left over in a warning.
    pub fn finish(mut self) -> Vec<Warning> {
        self.by_name.retain(|_, (_, value)| !value.is_null());
        if !self.by_name.is_empty() {
            let message = format!("ignored as unknown: {}", self.remaining_names());
            self.warnings
                .push(WarningCode::UnknownMember.because(message));
        }
        self.warnings
    }

    fn remove(&mut self, name: &str) -> Option<Value> {
        if self.hidden.contains(&name) {
            return None;
        }
        let (_, value) = self.by_name.remove(&name.to_ascii_lowercase())?;
        Some(value)
    }

    fn remaining_names(&self) -> String {
        let members = self.by_name.values().take(MAX_NAMES_IN_A_MESSAGE);
        let names: Vec<_> = members.map(|(name, _)| quoted(name)).collect();
        names.join(", ")
    }
}

impl<'de> Deserializer<'de> for &mut Members {
    type Error = MemberError;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, MemberError> {
        let reader = FieldReader {
            members: self,
            fields: fields.iter(),
            current: None,
            has_offered_unknown: false,
        };
        match visitor.visit_map(reader) {
            Err(MemberError::Unknown) => {
                Err(unknown_member(&self.remaining_names(), fields).into())
            }
            read => read,
        }
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MemberError> {
        Err(MemberError::must_be(&visitor as &dyn Expected))
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

/// Hands a struct the members that it has fields for, in the order of its fields.
struct FieldReader<'a> {
    members: &'a mut Members,
    fields: slice::Iter<'static, &'static str>,
    current: Option<(&'static str, Value)>,
    has_offered_unknown: bool,
}

impl<'de> MapAccess<'de> for FieldReader<'_> {
    type Error = MemberError;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, MemberError> {
        self.current = self
            .fields
            .find_map(|field| Some((*field, self.members.remove(field)?)));
        let name = match &self.current {
            Some((field, _)) => *field,
            // One name that no field has stands for all that are left. A strict struct refuses it.
            None if !self.members.by_name.is_empty() && !self.has_offered_unknown => {
                self.has_offered_unknown = true;
                ""
            }
            None => return Ok(None),
        };
        seed.deserialize(StrDeserializer::new(name)).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<S::Value, MemberError> {
        let (name, value) = self.current.take().unwrap_or_default();
        let member = Member {
            name,
            value,
            warnings: &mut self.members.warnings,
        };
        seed.deserialize(member)
            .map_err(|error| error.in_member(name))
    }
}

/// The value of one member. What is inside an array, or an object that is no struct, stays as sent.
struct Member<'a> {
    name: &'a str,
    value: Value,
    warnings: &'a mut Vec<Warning>,
}

impl Member<'_> {
    fn is_not(&self, expected: &str) -> MemberError {
        if self.value.is_null() {
            MemberError::Required
        } else {
            MemberError::must_be(expected)
        }
    }

    fn read_date(&mut self) -> Result<Option<Timestamp>> {
        let date = match (self.value.as_f64(), self.value.as_str()) {
            (Some(number), _) => Date::from_number(number)?,
            (None, Some(text)) => Date::parse(text)?,
            (None, None) => return Err(Error::invalid("a date is a number or a string")),
        };
        if let Date::FromMilliseconds(at) = date {
            let message = format!(
                "'{}' was read as milliseconds: {}",
                self.name,
                date::display(at)
            );
            self.warnings
                .push(WarningCode::Milliseconds.because(message));
        }
        Ok(date.timestamp())
    }
}

impl<'de> Deserializer<'de> for Member<'_> {
    type Error = MemberError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MemberError> {
        if self.value.is_null() {
            return Err(MemberError::Required);
        }
        let refusal = MemberError::must_be(&visitor as &dyn Expected);
        self.value
            .deserialize_any(visitor)
            .map_err(|_quotes_the_value| refusal)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MemberError> {
        if self.value.is_null() {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MemberError> {
        let from_text = || {
            self.value
                .as_str()?
                .trim()
                .to_ascii_lowercase()
                .parse()
                .ok()
        };
        match self.value.as_bool().or_else(from_text) {
            Some(flag) => visitor.visit_bool(flag),
            None => Err(self.is_not("true or false")),
        }
    }

    /// A number too large for 64 bits becomes the largest there is, for a range check to refuse.
    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MemberError> {
        let from_text = || self.value.as_str()?.trim().parse().ok();
        match self.value.as_f64().or_else(from_text) {
            Some(number) if number.fract() == 0.0 => visitor.visit_i64(number as i64),
            _ => Err(self.is_not("a whole number")),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MemberError> {
        if self.value.is_array() {
            self.deserialize_any(visitor)
        } else {
            Err(self.is_not("an array"))
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        mut self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, MemberError> {
        if name == DATE_MEMBER {
            self.value = self.read_date()?.into();
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, MemberError> {
        let mut members = Members::new(self.value)?;
        let read = members.deserialize_struct(name, fields, visitor)?;
        self.warnings.extend(members.finish());
        Ok(read)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, MemberError> {
        visitor.visit_unit()
    }

    forward_to_deserialize_any! {
        i8 i16 i32 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct tuple
        tuple_struct map enum identifier
    }
}
