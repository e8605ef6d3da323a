//! What a credential grants, and where a person can get one.

use crate::access::Operation;
use crate::api::whoami::{SsoView, WhoAmI};
use crate::error::{Code, Result};
use crate::http::app::{Call, Lookup};
use crate::http::route::{Endpoint, Route};

pub fn routes() -> Vec<Route> {
    vec![
        Endpoint::new("GET", "/v1/whoami", Operation::WhoAmI)
            .summary("Who the caller is taken to be, and what they may do")
            .description("Use it to find out why a credential is refused, or what its limits are.")
            .in_background(whoami),
        Endpoint::new("GET", "/v1/sso", Operation::Sso)
            .summary("Where people sign in")
            .description("The console and `policy-keys login` get an ID token there, and send it as a bearer token.")
            .fails_with(&[Code::NotFound])
            .answered_from_memory(sso),
    ]
}

async fn whoami(call: Call, (): ()) -> Result<WhoAmI> {
    Ok(WhoAmI::new(
        &call.caller.grant,
        call.app.service.auth.is_hardened,
    ))
}

fn sso(lookup: &Lookup<'_>) -> Result<SsoView> {
    let sso = lookup.app.service.auth.sso.as_ref().ok_or_else(|| {
        Code::NotFound.because(
            "this service has no single sign-on; it needs --sso-issuer and --sso-client-id",
        )
    })?;
    Ok(SsoView {
        issuer: sso.issuer.clone(),
        client_id: sso.client_id.clone(),
        scope: sso.scope.clone(),
    })
}
