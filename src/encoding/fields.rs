//! Reads the members of a management request: names in any case, null for unset.

use std::collections::BTreeMap;

use serde_json::Value;

use super::date::{self, Date};
use crate::clock::Timestamp;
use crate::error::{Error, Result, quoted};
use crate::named::Named;
use crate::warning::Warning;

/// Each member is taken out as it is read, so that what remains at the end is unknown.
pub struct Fields {
    /// By lower-case name: the name as sent, and the value.
    members: BTreeMap<String, (String, Value)>,
    warnings: Vec<Warning>,
}

impl Fields {
    pub fn new(value: Value) -> Result<Self> {
        let Value::Object(object) = value else {
            return Err(Error::invalid("must be a JSON object"));
        };
        let mut members: BTreeMap<String, (String, Value)> = BTreeMap::new();
        for (name, value) in object {
            let folded = name.trim().to_ascii_lowercase();
            match members.get(&folded) {
                _ if folded.contains("@odata.") => {}
                Some((_, earlier)) if value.is_null() || *earlier == value => {}
                Some((_, earlier)) if !earlier.is_null() => {
                    return Err(super::json::repeated(&name));
                }
                _ => drop(members.insert(folded, (name, value))),
            }
        }
        Ok(Self {
            members,
            warnings: Vec::new(),
        })
    }

    /// A string member, which stays there to be read.
    pub fn peek_text(&self, name: &str) -> Option<String> {
        self.members
            .get(&name.to_ascii_lowercase())?
            .1
            .as_str()
            .map(str::to_owned)
    }

    /// For the few members where null means "clear".
    pub fn nullable(&mut self, name: &str) -> Option<Value> {
        self.members
            .remove(&name.to_ascii_lowercase())
            .map(|(_, value)| value)
    }

    pub fn value(&mut self, name: &str) -> Option<Value> {
        self.nullable(name).filter(|value| !value.is_null())
    }

    /// Text exactly as sent.
    pub fn text(&mut self, name: &str) -> Result<Option<String>> {
        self.convert(name, "a string", |value| match value {
            Value::String(text) => Some(text),
            _ => None,
        })
    }

    /// Text without the spaces around it; unset if that leaves nothing.
    pub fn word(&mut self, name: &str) -> Result<Option<String>> {
        Ok(self
            .text(name)?
            .map(|text| text.trim().to_owned())
            .filter(|word| !word.is_empty()))
    }

    pub fn choice<T: Named>(&mut self, name: &str) -> Result<Option<T>> {
        self.convert(name, &format!("one of {}", T::choices()), |value| {
            T::parse(value.as_str()?)
        })
    }

    pub fn flag(&mut self, name: &str) -> Result<Option<bool>> {
        self.convert(name, "true or false", |value| {
            value
                .as_bool()
                .or_else(|| value.as_str()?.trim().to_ascii_lowercase().parse().ok())
        })
    }

    pub fn integer(&mut self, name: &str) -> Result<Option<i64>> {
        self.convert(name, "a whole number", |value| {
            let number = value
                .as_f64()
                .or_else(|| value.as_str()?.trim().parse().ok())?;
            (number.fract() == 0.0).then_some(number as i64)
        })
    }

    pub fn list(&mut self, name: &str) -> Result<Option<Vec<Value>>> {
        self.convert(name, "an array", |value| match value {
            Value::Array(items) => Some(items),
            _ => None,
        })
    }

    pub fn date(&mut self, name: &str) -> Result<Option<Timestamp>> {
        self.value(name)
            .map_or(Ok(None), |value| self.read_date(name, &value))
    }

    /// `Some(None)` for null. `0` and `""` are refused: they are what a failed script sends.
    pub fn date_change(&mut self, name: &str) -> Result<Option<Option<Timestamp>>> {
        match self.nullable(name) {
            None => Ok(None),
            Some(Value::Null) => Ok(Some(None)),
            Some(value) => match self.read_date(name, &value)? {
                Some(at) => Ok(Some(Some(at))),
                None => Err(Error::invalid(format!(
                    "'{name}' is 0 or empty; send a date, or null to clear it"
                ))),
            },
        }
    }

    /// Drops members that are known but have no effect, such as those that only answers carry.
    pub fn ignore(&mut self, names: &[&str]) {
        for name in names {
            self.nullable(name);
        }
    }

    /// Ends the reading, and names what was left over in a warning.
    pub fn finish(mut self) -> Vec<Warning> {
        self.members.retain(|_, (_, value)| !value.is_null());
        if let Some(names) = self.unknown() {
            self.warnings.push(
                crate::warning::WarningCode::UnknownMember
                    .because(format!("ignored as unknown: {names}")),
            );
        }
        self.warnings
    }

    /// Ends the reading of a call in which a misspelt member must not pass unnoticed.
    pub fn finish_strictly(self, known: &str) -> Result<Vec<Warning>> {
        match self.unknown() {
            Some(names) => Err(Error::invalid(format!(
                "unknown member {names}; this call takes {known}"
            ))),
            None => Ok(self.warnings),
        }
    }

    fn unknown(&self) -> Option<String> {
        let names: Vec<_> = self
            .members
            .values()
            .take(20)
            .map(|(name, _)| quoted(name))
            .collect();
        (!names.is_empty()).then(|| names.join(", "))
    }

    fn convert<T>(
        &mut self,
        name: &str,
        expected: &str,
        read: impl FnOnce(Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let wrong = || Error::invalid(format!("'{name}' must be {expected}"));
        self.value(name)
            .map(|value| read(value).ok_or_else(wrong))
            .transpose()
    }

    fn read_date(&mut self, name: &str, value: &Value) -> Result<Option<Timestamp>> {
        let date = match (value.as_f64(), value.as_str()) {
            (Some(number), _) => Date::from_number(number),
            (_, Some(text)) => Date::parse(text),
            _ => Err(Error::invalid("a date is a number or a string")),
        };
        let date = date.map_err(|error| error.within(format_args!("'{name}'")))?;
        if let Date::FromMilliseconds(at) = date {
            let message = format!("'{name}' was read as milliseconds: {}", date::display(at));
            self.warnings
                .push(crate::warning::WarningCode::Milliseconds.because(message));
        }
        Ok(date.timestamp())
    }
}

pub fn required<T>(name: &str, value: Option<T>) -> Result<T> {
    value.ok_or_else(|| Error::invalid(format!("'{name}' is required")))
}
