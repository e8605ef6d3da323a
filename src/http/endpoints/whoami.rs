//! What a credential grants.

use crate::access::Operation;
use crate::api::whoami::WhoAmI;
use crate::error::Result;
use crate::http::app::Call;
use crate::http::route::{Endpoint, Route};

pub fn routes() -> Vec<Route> {
    vec![
        Endpoint::new("GET", "/v1/whoami", Operation::WhoAmI)
            .summary("Who the caller is taken to be, and what they may do")
            .description("Use it to find out why a credential is refused, or what its limits are.")
            .in_background(whoami),
    ]
}

async fn whoami(call: Call, (): ()) -> Result<WhoAmI> {
    Ok(call.caller.grant.as_ref().into())
}
