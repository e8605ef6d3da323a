//! The audit trail.

use crate::access::Operation;
use crate::api::audit::AuditEvent;
use crate::api::envelope::{List, Warned};
use crate::api::parameter::{
    EVENTS_AFTER, EVENTS_FROM, EVENTS_UNTIL, EVENTS_WITH, OF_ACTION, OF_ACTOR, OF_KEYSET,
    Parameter, SKIP, TOP,
};
use crate::error::Result;
use crate::http::app::Call;
use crate::http::route::{Endpoint, Route};
use crate::store::AuditFilter;

const FILTERS: &[&Parameter] = &[
    &OF_KEYSET,
    &OF_ACTOR,
    &OF_ACTION,
    &EVENTS_WITH,
    &EVENTS_AFTER,
    &EVENTS_FROM,
    &EVENTS_UNTIL,
];
const PARAMETERS: &[&Parameter] = &[
    &OF_KEYSET,
    &OF_ACTOR,
    &OF_ACTION,
    &EVENTS_WITH,
    &EVENTS_AFTER,
    &EVENTS_FROM,
    &EVENTS_UNTIL,
    &TOP,
    &SKIP,
];

pub fn routes() -> Vec<Route> {
    vec![
        Endpoint::new("GET", "/v1/audit", Operation::Audit)
            .summary("The audit trail, newest first")
            .description(
                "Every change is there, and every call that handed out a secret. Signing is in \
                 the signing log instead.",
            )
            .parameters(PARAMETERS)
            .in_background(list),
    ]
}

async fn list(call: Call, (): ()) -> Result<Warned<List<AuditEvent>>> {
    let query = &call.query;
    let paging = query.paging()?;
    let filter = AuditFilter {
        keyset: query.folded_name(&OF_KEYSET)?,
        actor: query.text(&OF_ACTOR)?,
        action: query.text(&OF_ACTION)?,
        search: query
            .text(&EVENTS_WITH)?
            .map(|text| text.trim().to_lowercase()),
        from: query.date(&EVENTS_FROM)?,
        until: query.date(&EVENTS_UNTIL)?,
        after: query
            .whole_number(&EVENTS_AFTER)?
            .map(|id| id.try_into().unwrap_or(i64::MAX)),
    };
    let events = call.admin().audit(&filter, paging.with_lookahead()).await?;
    let url = query.link(&format!("{}/v1/audit", call.public_url()), FILTERS);
    Ok(Warned {
        value: paging.list(events, &url),
        warnings: Vec::from_iter(query.warn_of_unknown(PARAMETERS)),
    })
}
