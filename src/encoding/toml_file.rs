//! Files in TOML.

use serde_json::Value;

use crate::error::{Error, Result};

/// The library's own message would show the line, which may hold a secret.
pub fn parse(text: &str) -> Result<toml::Table> {
    text.parse().map_err(|error: toml::de::Error| {
        let before = text.get(..error.span().unwrap_or_default().start);
        let line = before.unwrap_or_default().matches('\n').count() + 1;
        Error::invalid(format!(
            "not valid TOML at line {line}: {}",
            error.message()
        ))
    })
}

/// A date becomes its text.
pub fn to_json(value: toml::Value) -> Result<Value> {
    Ok(match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) if number.is_finite() => number.into(),
        toml::Value::Float(_) => return Err(Error::invalid("inf and nan are no numbers in JSON")),
        toml::Value::Boolean(flag) => flag.into(),
        toml::Value::Datetime(date) => date.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(to_json).collect::<Result<_>>()?,
        toml::Value::Table(members) => {
            let convert = |(name, value)| Ok((name, to_json(value)?));
            Value::Object(members.into_iter().map(convert).collect::<Result<_>>()?)
        }
    })
}

/// `None` if it holds a null, or a whole number too large for TOML.
pub fn from_json(value: &Value) -> Option<toml::Value> {
    Some(match value {
        Value::Null => return None,
        Value::Bool(flag) => (*flag).into(),
        Value::Number(number) if number.is_f64() => number.as_f64()?.into(),
        Value::Number(number) => number.as_i64()?.into(),
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => {
            toml::Value::Array(items.iter().map(from_json).collect::<Option<_>>()?)
        }
        Value::Object(members) => {
            let convert = |(name, value): (&String, _)| Some((name.clone(), from_json(value)?));
            toml::Value::Table(members.iter().map(convert).collect::<Option<_>>()?)
        }
    })
}
