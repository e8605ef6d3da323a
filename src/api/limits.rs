//! Limits on what a caller may sign. A slip must not loosen one, so whatever is unclear is refused.
//!
//! Requests and answers hold limits as JSON, so that the command line can show those of a newer
//! release. `read` and `show` convert.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use crate::access::{ClaimPath, ClaimRule, Limits, Patterns};
use crate::encoding::forgiving::Members;
use crate::encoding::json;
use crate::error::{Code, Error, Result, quoted};
use crate::warning::{Warning, WarningCode};

const MAX_CLAIMS: usize = 200;
const MAX_KIB: usize = 256;

/// Past this, a number that does not fit 64 bits has been rounded on its way here.
const LARGEST_EXACT_FLOAT: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;

/// What a caller may sign. With no fields it allows no claim of the caller's own.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(as = Limits)]
pub struct LimitsJson {
    /// A rule for each claim, by its exact name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<BTreeMap<String, ClaimRuleJson>>)]
    claims: Option<Map<String, Value>>,
    /// Allows claims that have no rule.
    #[serde(skip_serializing_if = "Option::is_none")]
    other_claims: Option<bool>,
    /// The values of the header's `typ`, of which the first is the default. `JWT` if absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<String>>, min_items = 1)]
    types: Option<Value>,
    /// How far ahead `exp` may be.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1)]
    max_lifetime_seconds: Option<i64>,
    /// Tokens a second, on each replica.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1)]
    per_second: Option<i64>,
}

/// One of `value`, `from` and `oneOf`, or none of them for any value.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(as = ClaimRule)]
struct ClaimRuleJson {
    /// The service sets the claim to this.
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Value>,
    /// In a trust rule: the claim of the caller's token to copy, by name or JSON pointer.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    from: Option<String>,
    /// The strings that it may be. One that ends in `*` is a prefix.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<String>>, min_items = 1, nullable = false)]
    one_of: Option<Value>,
    /// With `oneOf`: the claim may be left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    optional: Option<bool>,
}

/// Reads and checks the field `limits`.
pub fn read(sent: Option<Value>) -> Result<Option<Arc<Limits>>> {
    let limits = sent.map(read_limits).transpose();
    Ok(limits
        .map_err(|error| error.within("'limits'"))?
        .map(Arc::new))
}

/// The field `limits` of a response.
pub fn show(limits: &Limits) -> Value {
    let Limits {
        claims,
        other_claims,
        types,
        max_lifetime,
        per_second,
    } = limits;
    let show_named = |(name, rule): (&str, &ClaimRule)| (name.to_owned(), json!(show_rule(rule)));
    json!(LimitsJson {
        claims: claims
            .as_ref()
            .map(|rules| rules.iter().map(show_named).collect()),
        other_claims: *other_claims,
        types: types.clone().map(Value::from),
        max_lifetime_seconds: *max_lifetime,
        per_second: *per_second,
    })
}

/// Names a null in the field `limits` that reading it skips. A template or a script that found no
/// value leaves one, and it means no limit.
pub fn find_null(sent: &Value) -> Option<String> {
    let Some(fields) = sent.as_object() else {
        return sent.is_null().then(|| "'limits'".to_owned());
    };
    let (name, _) = fields.iter().find(|(_, value)| value.is_null())?;
    Some(format!("{} in 'limits'", quoted(name)))
}

/// Warns of what `find_null` finds.
pub fn warn_of_null(sent: &Value) -> Option<Warning> {
    let place = find_null(sent)?;
    Some(WarningCode::NullLimit.because(format!(
        "{place} is null, which sets no limit; if that is meant, leave it out"
    )))
}

/// Refuses new limits that are too large. Those that are stored already stay as they are.
pub fn check_size(limits: Option<&Limits>, stored: Option<&Limits>) -> Result<()> {
    match limits.filter(|limits| Some(*limits) != stored) {
        Some(limits) => check_size_of("limits", limits.rules().count(), &show(limits)),
        None => Ok(()),
    }
}

/// For `limits` and `match`, which are checked on every call.
pub(super) fn check_size_of(field: &str, claims: usize, shown: &Value) -> Result<()> {
    if claims > MAX_CLAIMS || json::to_vec(shown).len() > MAX_KIB << 10 {
        return Err(Code::LimitExceeded.because(format!(
            "'{field}' may have at most {MAX_CLAIMS} claims and {MAX_KIB} KiB; an entry that ends in \
             '*' can stand for many"
        )));
    }
    Ok(())
}

/// A list with at least one entry. A value by itself will do for a list of one.
pub(super) fn entries(list: Value) -> Result<Vec<Value>> {
    match list {
        Value::Array(entries) if entries.is_empty() => Err(Error::invalid("the list is empty")),
        Value::Array(entries) => Ok(entries),
        one => Ok(vec![one]),
    }
}

/// Refuses a value with a number that is no longer as it was sent.
pub(super) fn check_exact(value: &Value) -> Result<()> {
    match value {
        Value::Array(items) => items.iter().try_for_each(check_exact),
        Value::Object(members) => members.values().try_for_each(check_exact),
        Value::Number(number)
            if number.is_f64() && number.as_f64().map(f64::abs) >= Some(LARGEST_EXACT_FLOAT) =>
        {
            Err(Error::invalid(
                "a number is too large to be kept exactly; send it as a string",
            ))
        }
        Value::Null | Value::Bool(_) | Value::Number(_) | Value::String(_) => Ok(()),
    }
}

/// The usual reader skips OData's annotations, and one may be a misspelt limit.
fn refuse_annotations(sent: &Value) -> Result<()> {
    let mut names = sent.as_object().into_iter().flat_map(Map::keys);
    match names.find(|name| name.contains('@')) {
        Some(name) => Err(Error::invalid(format!("unknown member {}", quoted(name)))),
        None => Ok(()),
    }
}

fn read_limits(sent: Value) -> Result<Limits> {
    refuse_annotations(&sent)?;
    let (json, _): (LimitsJson, _) = Members::new(sent)?.into_struct()?;
    let read_named = |(name, rule): (String, Value)| match read_rule(rule) {
        Ok(rule) => Ok((name, rule)),
        Err(error) => Err(error.within(format_args!("claim {}", quoted(&name)))),
    };
    let claims = json
        .claims
        .map(|rules| rules.into_iter().map(read_named).collect());
    let limits = Limits {
        claims: claims.transpose()?,
        other_claims: json.other_claims,
        types: json.types.map(|list| strings("types", list)).transpose()?,
        max_lifetime: json.max_lifetime_seconds,
        per_second: json.per_second,
    };
    limits.validate()?;
    Ok(limits)
}

fn read_rule(sent: Value) -> Result<ClaimRule> {
    let Some(members) = sent.as_object() else {
        return Err(Error::invalid(
            r#"a rule must be an object, such as {"oneOf": ["a"]} or {"value": "a"}"#,
        ));
    };
    // The usual reader skips a null, which here would leave a rule that allows anything.
    if let Some((name, _)) = members.iter().find(|(_, value)| value.is_null()) {
        return Err(Error::invalid(format!("{} is null", quoted(name))));
    }
    refuse_annotations(&sent)?;
    let (json, _): (ClaimRuleJson, _) = Members::new(sent)?.into_struct()?;
    match (json.value, json.from, json.one_of, json.optional) {
        (None, None, None, None) => Ok(ClaimRule::Any),
        (Some(value), None, None, None) => {
            check_exact(&value)?;
            Ok(ClaimRule::Value(value))
        }
        (None, Some(path), None, None) => ClaimPath::parse(&path).map(ClaimRule::From),
        (None, None, Some(list), optional) => Ok(ClaimRule::OneOf {
            patterns: Patterns::new(strings("oneOf", list)?),
            optional,
        }),
        _ => Err(Error::invalid(
            "a rule takes one of 'value', 'from' and 'oneOf', and 'optional' only with 'oneOf'",
        )),
    }
}

fn strings(member: &str, list: Value) -> Result<Vec<String>> {
    let as_string = |entry| match entry {
        Value::String(text) => Ok(text),
        _ => Err(Error::invalid("each entry must be a string")),
    };
    entries(list)
        .and_then(|entries| entries.into_iter().map(as_string).collect())
        .map_err(|error| error.within(format_args!("'{member}'")))
}

fn show_rule(rule: &ClaimRule) -> ClaimRuleJson {
    let mut json = ClaimRuleJson::default();
    match rule {
        ClaimRule::Any => {}
        ClaimRule::Value(value) => json.value = Some(value.clone()),
        ClaimRule::From(path) => json.from = Some(path.as_str().to_owned()),
        ClaimRule::OneOf { patterns, optional } => {
            json.one_of = Some(patterns.entries().into());
            json.optional = *optional;
        }
    }
    json
}
