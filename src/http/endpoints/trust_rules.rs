//! The calls on trust rules.

use serde_json::json;

use crate::access::Operation;
use crate::api::envelope::{List, OnlyWarnings, Warned};
use crate::api::explanation::{ExplainRequest, Explanation};
use crate::api::parameter::PREFER;
use crate::api::trust_rule::{TrustRuleRequest, TrustRuleView};
use crate::error::Result;
use crate::http::answer::{Outcome, Put};
use crate::http::app::Call;
use crate::http::body::Forgiving;
use crate::http::route::{Endpoint, Route};

const ONE_RULE: &str = "/v1/trust-rules/{name}";

pub fn routes() -> Vec<Route> {
    use crate::error::Code::*;
    vec![
        Endpoint::new("GET", "/v1/trust-rules", Operation::ListTrustRules)
            .summary("List trust rules, in the order in which they are tried")
            .description("A rule whose record cannot be read is named in a warning.")
            .in_background(list),
        Endpoint::new("GET", ONE_RULE, Operation::GetTrustRule)
            .summary("One trust rule")
            .description("The answer can be sent back with `PUT`.")
            .fails_with(&[TrustRuleNotFound])
            .in_background(get),
        Endpoint::new("PUT", ONE_RULE, Operation::PutTrustRule)
            .summary("Create a trust rule, or replace it whole")
            .description(
                "A rule gives a role to the tokens of one issuer that have its audience and fit \
                 its `match`. Whatever is unclear in it is refused.",
            )
            .example(json!({
                "issuer": "https://token.actions.githubusercontent.com",
                "audience": "policy-keys",
                "match": { "repository_id": ["74"] },
                "role": "Signer:default",
            }))
            .in_background(put),
        Endpoint::new("DELETE", ONE_RULE, Operation::DeleteTrustRule)
            .summary("Delete a trust rule")
            .description("Its tokens stop working at once, also those that have been seen before.")
            .parameters(&[&PREFER])
            .fails_with(&[TrustRuleNotFound])
            .in_background(delete),
Endpoint::new("POST", "/v1/explainToken", Operation::ExplainToken)
 .summary("Why a workload's token gets a role, or none")
 .description("It tries the token on each rule that names its issuer, and does not count as a use.")
 .example(json!({ "token": "eyJ…" }))
 .in_background(explain),
    ]
}

async fn list(call: Call, (): ()) -> Result<Warned<List<TrustRuleView>>> {
    Ok(call.admin().list_trust_rules().map(List::from))
}

async fn get(call: Call, (): ()) -> Result<TrustRuleView> {
    call.admin().trust_rule(&call.address.item)
}

async fn put(
    call: Call,
    Forgiving(request): Forgiving<TrustRuleRequest>,
) -> Result<Put<Warned<TrustRuleView>>> {
    let (answer, is_new) = call
        .admin()
        .put_trust_rule(&call.address.item, request)
        .await?;
    Ok(Put { answer, is_new })
}

async fn delete(call: Call, (): ()) -> Result<Outcome> {
    let warnings = call.admin().delete_trust_rule(&call.address.item).await?;
    Ok(if call.prefers_representation {
        Outcome::Shown(OnlyWarnings { warnings })
    } else {
        Outcome::Done
    })
}

async fn explain(call: Call, Forgiving(request): Forgiving<ExplainRequest>) -> Result<Explanation> {
    Ok(call.admin().explain_token(&request.token).await)
}
