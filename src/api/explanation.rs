//! Why a workload's token gets the roles that it does.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A token to explain.
// Not `Debug`: it is a credential.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ExplainRequest {
    /// The token that a workload would send.
    pub token: String,
}

/// What the trust rules make of a token. `check` and `message` are there if it gets no role.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Explanation {
    /// The roles that it gets.
    pub roles: Vec<String>,
    /// The rules that name its issuer, in the order in which they are tried.
    pub rules: Vec<RuleVerdict>,
    #[serde(flatten)]
    pub failure: Option<FailedCheck>,
}

/// What one rule makes of a token. `check` and `message` are there if it does not fit.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct RuleVerdict {
    /// The rule's name.
    pub name: String,
    /// Whether it gives the token its role.
    pub fits: bool,
    #[serde(flatten)]
    pub failure: Option<FailedCheck>,
}

/// Why a token is not accepted.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct FailedCheck {
    /// The check that failed, such as `wrongAudience`.
    #[schema(required = false)]
    pub check: String,
    /// The claim or key that does not fit.
    #[schema(required = false)]
    pub message: String,
}
