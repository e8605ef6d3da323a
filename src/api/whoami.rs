//! What a credential grants.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::limits::{self, LimitsJson};
use crate::access::Grant;

/// Who the caller is taken to be, and what they may do.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct WhoAmI {
    /// Their name in the audit trail and the signing log.
    pub actor: String,
    /// Values of the `roles` claim, or the kind of an access key.
    pub roles: Vec<String>,
    /// What the caller may sign. Absent if there is no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<LimitsJson>)]
    pub limits: Option<Value>,
    /// From when an access key is refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exp: Option<i64>,
}

impl From<&Grant> for WhoAmI {
    fn from(grant: &Grant) -> Self {
        Self {
            actor: grant.actor.clone(),
            roles: grant.roles.iter().map(ToString::to_string).collect(),
            limits: grant.limits.as_deref().map(limits::show),
            exp: grant.exp,
        }
    }
}
