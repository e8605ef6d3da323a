//! Trust rules. As with limits, whatever is unclear is refused.

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::limits::{self, LimitsJson};
use crate::access::{ClaimPath, Condition, KeyOrigin, NamedRole, Patterns, TrustRule};
use crate::clock::Timestamp;
use crate::crypto::random;
use crate::encoding::forgiving::{member, nullable};
use crate::encoding::json::parse_forgiving;
use crate::encoding::text::trim_pasted;
use crate::error::{Error, Result, quoted};
use crate::named::named_enum;
use crate::warning::Warning;

/// A whole trust rule.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TrustRuleRequest {
    /// The `iss` of the tokens.
    issuer: String,
    /// The `aud` that they must have.
    audience: String,
    /// Such as `Signer:tokens`, `Owner:shop-*` or `Auditor`.
    role: String,
    /// By a claim's name or JSON pointer, the values that it may have. One that ends in `*` is a
    /// prefix. It must bind a claim other than `iss` and `aud`.
    #[schema(value_type = BTreeMap<String, Vec<String>>)]
    r#match: Map<String, Value>,
    /// For the role `Signer`, with or without a scope.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<LimitsJson>)]
    limits: Option<Option<Value>>,
    /// Where the issuer's keys are, in place of discovery.
    jwks_uri: Option<String>,
    /// The issuer's public keys, in place of any fetch.
    #[schema(value_type = Option<Object>)]
    jwks: Option<Value>,
    /// In PEM: the only authority that is trusted for the fetches.
    ca_certificate: Option<String>,
    // A response can be sent back whole.
    #[schema(ignore)]
    name: Option<String>,
    #[serde(rename = "lastUsedAt")]
    #[schema(ignore, value_type = Option<Object>)]
    _last_used_at: Option<IgnoredAny>,
    #[serde(rename = "etag")]
    #[schema(ignore, value_type = Option<Object>)]
    _etag: Option<IgnoredAny>,
    #[serde(rename = "source")]
    #[schema(ignore, value_type = Option<Object>)]
    _source: Option<IgnoredAny>,
    #[serde(rename = "warnings")]
    #[schema(ignore, value_type = Option<Object>)]
    _warnings: Option<IgnoredAny>,
}

/// Lets a workload use the token that its platform gave it.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = TrustRule)]
pub struct TrustRuleView {
    /// Rules are tried in the order of their names.
    pub name: String,
    /// The `iss` of the tokens.
    pub issuer: String,
    /// The `aud` that they must have.
    pub audience: String,
    /// The role that they get.
    pub role: String,
    /// By a claim's name or JSON pointer, the values that it may have.
    #[schema(value_type = BTreeMap<String, Vec<String>>)]
    pub r#match: Map<String, Value>,
    /// What the caller may sign. Absent if there is no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<LimitsJson>)]
    pub limits: Option<Value>,
    /// Where the issuer's keys are, in place of discovery.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwks_uri: Option<String>,
    /// The issuer's public keys, in place of any fetch.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub jwks: Option<Value>,
    /// In PEM: the only authority that is trusted for the fetches.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_certificate: Option<String>,
    /// Use on another replica shows within a minute.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_used_at: Option<i64>,
    /// How fetching its keys has gone on this replica. Absent with `jwks`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<SourceView>,
    /// For `If-Match`, with its quotes. It does not change with `lastUsedAt` or `source`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub etag: Option<String>,
}

named_enum!(
    /// How the last fetch of a rule's keys ended.
    SourceState { Ok = "ok", Failing = "failing", NotFetched = "notFetched" }
);

/// The source of a rule's keys.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Source)]
pub struct SourceView {
    /// How the last fetch ended.
    pub state: SourceState,
    /// When the last fetch that worked ended, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fetched_at: Option<i64>,
    /// Why it is failing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl SourceView {
    pub fn new(fetched_at: Option<Timestamp>, error: Option<String>) -> Self {
        let state = match (&error, fetched_at) {
            (Some(_), _) => SourceState::Failing,
            (None, Some(_)) => SourceState::Ok,
            (None, None) => SourceState::NotFetched,
        };
        Self {
            state,
            fetched_at,
            error,
        }
    }
}

impl TrustRuleRequest {
    pub fn warn_of_null(&self) -> Option<Warning> {
        limits::warn_of_null(self.limits.as_ref()?.as_ref().unwrap_or(&Value::Null))
    }

    /// A new rule. Whether its source of keys is usable is for `identity` to say.
    pub fn into_rule(self, name: &str) -> Result<TrustRule> {
        if self
            .name
            .is_some_and(|sent| !sent.trim().eq_ignore_ascii_case(name))
        {
            return Err(Error::invalid(
                "'name' is not the name in the URL; leave it out",
            ));
        }

        let conditions = self.r#match.into_iter().map(|(path, list)| {
            let place = format!("'match': {}", quoted(&path));
            read_condition(&path, list).map_err(|error| error.within(place))
        });
        let rule = TrustRule {
            id: random::id(),
            name: name.to_owned(),
            issuer: self.issuer.trim().to_owned(),
            audience: self.audience.trim().to_owned(),
            keys: read_origin(self.jwks_uri, self.jwks, self.ca_certificate)?,
            conditions: conditions.collect::<Result<_>>()?,
            role: NamedRole::parse(&self.role)?,
            limits: limits::read(self.limits.flatten())?,
        };
        rule.validate()?;
        Ok(rule)
    }
}

impl TrustRuleView {
    pub fn new(rule: &TrustRule, last_used_at: Option<Timestamp>) -> Self {
        let TrustRule {
            id: _,
            name,
            issuer,
            audience,
            keys,
            conditions,
            role,
            limits,
        } = rule.clone();
        let show =
            |Condition { path, patterns }| (path.as_str().to_owned(), patterns.entries().into());
        let (jwks_uri, ca_certificate, jwks) = match keys {
            KeyOrigin::Fetched {
                jwks_uri,
                ca_certificate,
            } => (jwks_uri, ca_certificate, None),
            KeyOrigin::Given(keys) => (None, None, Some(json!({ "keys": keys }))),
        };
        Self {
            name,
            issuer,
            audience,
            role: role.to_string(),
            r#match: conditions.into_iter().map(show).collect(),
            limits: limits.as_deref().map(limits::show),
            jwks_uri,
            jwks,
            ca_certificate,
            last_used_at,
            source: None,
            etag: None,
        }
    }

    /// The fields that can change, as the audit trail compares them.
    pub fn of_settings(rule: &TrustRule) -> Value {
        let mut view = json!(Self::new(rule, None));
        view["name"].take();
        view
    }

    /// With its quotes.
    pub fn etag(rule: &TrustRule) -> String {
        super::publishing::etag(Self::of_settings(rule).to_string().as_bytes())
    }
}

/// Refuses a `match` or limits that are too large, unless the stored rule has the same.
pub fn check_size(rule: &TrustRule, stored: Option<&TrustRule>) -> Result<()> {
    if stored.is_none_or(|stored| stored.conditions != rule.conditions) {
        let shown = TrustRuleView::new(rule, None).r#match;
        limits::check_size_of("match", shown.len(), &shown.into())?;
    }
    limits::check_size(
        rule.limits.as_deref(),
        stored.and_then(|it| it.limits.as_deref()),
    )
}

fn read_condition(path: &str, list: Value) -> Result<Condition> {
    limits::check_exact(&list)?;
    let as_pattern = |entry| match entry {
        Value::String(text) => Ok(text),
        Value::Number(_) | Value::Bool(_) => Ok(entry.to_string()),
        Value::Null | Value::Array(_) | Value::Object(_) => Err(Error::invalid(
            "each entry must be a string, a number, true or false; for a claim inside an object, \
             use a JSON pointer as the name",
        )),
    };
    let patterns = limits::entries(list)?.into_iter().map(as_pattern);
    Ok(Condition {
        path: ClaimPath::parse(path)?,
        patterns: Patterns::new(patterns.collect::<Result<_>>()?),
    })
}

fn read_origin(
    jwks_uri: Option<String>,
    jwks: Option<Value>,
    ca_certificate: Option<String>,
) -> Result<KeyOrigin> {
    let Some(jwks) = jwks else {
        return Ok(KeyOrigin::Fetched {
            jwks_uri: jwks_uri.map(|uri| uri.trim().to_owned()),
            ca_certificate,
        });
    };
    if jwks_uri.is_some() || ca_certificate.is_some() {
        return Err(Error::invalid(
            "with 'jwks' nothing is fetched, so leave out 'jwksUri' and 'caCertificate'",
        ));
    }
    // Templates put a file in as a string.
    let jwks = match jwks {
        Value::String(text) => {
            parse_forgiving(trim_pasted(&text)).map_err(|error| error.within("'jwks'"))?
        }
        object => object,
    };
    let keys = jwks.as_object().and_then(|jwks| member(jwks, "keys"));
    match keys {
        Some(Value::Array(keys)) => Ok(KeyOrigin::Given(keys.clone())),
        _ => Err(Error::invalid(
            "'jwks' must be an object with an array 'keys'",
        )),
    }
}
