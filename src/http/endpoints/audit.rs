//! The audit trail.

use crate::access::Operation;
use crate::api::audit::AuditEvent;
use crate::api::envelope::List;
use crate::api::parameter::{OF_KEYSET, SKIP, TOP};
use crate::error::Result;
use crate::http::app::Call;
use crate::http::route::{Endpoint, Route};

pub fn routes() -> Vec<Route> {
    vec![
        Endpoint::new("GET", "/v1/audit", Operation::Audit)
            .summary("The audit trail, newest first")
            .parameters(&[&OF_KEYSET, &TOP, &SKIP])
            .in_background(list),
    ]
}

async fn list(call: Call, (): ()) -> Result<List<AuditEvent>> {
    let paging = call.query.paging()?;
    let keyset = call.query.folded_name(&OF_KEYSET)?;
    let events = call
        .service()
        .audit(keyset.as_deref(), paging.with_lookahead())
        .await?;
    let mut url = format!("{}/v1/audit?", call.service().public_url());
    if let Some(name) = keyset {
        url += &format!("{}={name}&", OF_KEYSET.name);
    }
    Ok(paging.list(events, &url))
}
