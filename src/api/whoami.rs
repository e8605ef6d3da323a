//! What a credential grants, and where a person can get one.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::limits::{self, LimitsJson};
use crate::access::Grant;

/// Who the caller is taken to be, and what they may do.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct WhoAmI {
    /// Their name in the audit trail and the signing log.
    pub actor: String,
    /// The person behind a token: its `email`, or else its `preferred_username`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor_name: Option<String>,
    /// Every role of a token or a `role` key. For another access key, its kind.
    pub roles: Vec<String>,
    /// The trust rules that accept the token.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rules: Vec<String>,
    /// What the caller may sign. Absent if there is no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<LimitsJson>)]
    pub limits: Option<Value>,
    /// From when an access key is refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exp: Option<i64>,
    /// Whether the service runs with `--hardened`. Absent if it does not.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub hardened: bool,
}

/// Where people sign in, for the console and `policy-keys login`.
#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Sso)]
pub struct SsoView {
    /// The OpenID Connect issuer.
    pub issuer: String,
    /// That of a public client.
    pub client_id: String,
    /// The scope to ask for.
    pub scope: String,
}

impl WhoAmI {
    pub fn new(grant: &Grant, hardened: bool) -> Self {
        Self {
            actor: grant.actor.clone(),
            actor_name: grant.actor_name.as_deref().map(str::to_owned),
            rules: grant.rules.clone(),
            hardened,
            roles: grant.roles.iter().map(ToString::to_string).collect(),
            limits: grant.limits.as_deref().map(limits::show),
            exp: grant.exp,
        }
    }
}
