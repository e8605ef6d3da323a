//! The calls on trust rules.

use actix_web::http::header::ETAG;
use serde_json::json;

use crate::access::Operation;
use crate::api::envelope::{List, OnlyWarnings, Warned};
use crate::api::explanation::{ExplainRequest, Explanation};
use crate::api::parameter::{IF_MATCH, IF_NONE_MATCH, PREFER};
use crate::api::trust_rule::{TrustRuleRequest, TrustRuleView};
use crate::error::Result;
use crate::http::answer::{Outcome, Put, WithHeaders};
use crate::http::app::Call;
use crate::http::body::Forgiving;
use crate::http::route::{Endpoint, Route};

const ONE_RULE: &str = "/v1/trust-rules/{name}";

/// A rule with its ETag.
type Tagged = WithHeaders<Warned<TrustRuleView>>;

pub fn routes() -> Vec<Route> {
    use crate::error::Code::*;
    vec![
        Endpoint::new("GET", "/v1/trust-rules", Operation::ListTrustRules)
            .summary("List trust rules, in the order in which they are tried")
            .description("A rule whose record cannot be read is named in a warning.")
            .in_background(list),
        Endpoint::new("GET", ONE_RULE, Operation::GetTrustRule)
            .summary("One trust rule")
            .description("It can be sent back with `PUT`. Send its `etag` as `If-Match` to change it only if nobody else has.")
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
                "role": "Signer:example",
            }))
            .parameters(&[&IF_MATCH, &IF_NONE_MATCH]).fails_with(&[PreconditionFailed]).in_background(put),
        Endpoint::new("DELETE", ONE_RULE, Operation::DeleteTrustRule)
            .summary("Delete a trust rule")
            .description("Its tokens stop working at once, also those that have been seen before.")
            .parameters(&[&PREFER, &IF_MATCH]) .fails_with(&[TrustRuleNotFound, PreconditionFailed])
            .in_background(delete),
Endpoint::new("POST", "/v1/explainToken", Operation::ExplainToken)
 .summary("Why a workload's token gets a role, or none")
 .description("It tries the token on each rule that names its issuer, and does not count as a use.")
 .example(json!({ "token": "eyJ…" }))
 .in_background(explain),
    ]
}

async fn list(call: Call, (): ()) -> Result<Warned<List<TrustRuleView>>> {
    Ok(call.admin().list_trust_rules()?.map(List::from))
}

async fn get(call: Call, (): ()) -> Result<Tagged> {
    Ok(tagged(call.admin().trust_rule(&call.address.item)?.into()))
}

async fn put(call: Call, Forgiving(request): Forgiving<TrustRuleRequest>) -> Result<Put<Tagged>> {
    let (answer, is_new) = call
        .admin()
        .put_trust_rule(&call.address.item, request, &call.preconditions())
        .await?;
    Ok(Put {
        answer: tagged(answer),
        is_new,
    })
}

async fn delete(call: Call, (): ()) -> Result<Outcome> {
    let warnings = call
        .admin()
        .delete_trust_rule(&call.address.item, &call.preconditions())
        .await?;
    Ok(if call.prefers_representation {
        Outcome::Shown(OnlyWarnings { warnings })
    } else {
        Outcome::Done
    })
}

async fn explain(call: Call, Forgiving(request): Forgiving<ExplainRequest>) -> Result<Explanation> {
    call.admin().explain_token(&request.token).await
}

fn tagged(answer: Warned<TrustRuleView>) -> Tagged {
    let headers = Vec::from_iter(answer.value.etag.clone().map(|etag| (ETAG, etag)));
    WithHeaders { answer, headers }
}
