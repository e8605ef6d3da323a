//! The calls on providers. None takes a path, a URL or a credential: those are the operator's.

use serde_json::json;

use crate::access::Operation;
use crate::api::envelope::{List, Warned};
use crate::api::key::KeyView;
use crate::api::provider::{AdoptRequest, ProviderView};
use crate::error::Result;
use crate::http::app::Call;
use crate::http::body::Forgiving;
use crate::http::route::{Endpoint, Route};

pub fn routes() -> Vec<Route> {
    use crate::error::Code::*;
    vec![
        Endpoint::new("GET", "/v1/providers", Operation::ListProviders)
            .summary("List the HSMs and key management services, and whether each answers")
            .description("Asks each provider now, and answers within five seconds.")
            .in_background(list),
        Endpoint::new("POST", "/v1/keysets/{id}/adoptKey", Operation::AdoptKey)
            .summary("Add a key that is in a provider already")
            .description(
                "The key makes one trial signature first. It stays in the provider, and is never \
                 destroyed by this service.",
            )
            .fails_with(&[
                InvalidKey,
                UnsupportedKey,
                MixedUse,
                KeyExists,
                KeyDisabled,
                ProviderUnavailable,
            ])
            .example(json!({"provider": "hsm", "reference": "legacy-signing-key"}))
            .changes_a_keyset()
            .in_background(adopt),
    ]
}

async fn list(call: Call, (): ()) -> Result<List<ProviderView>> {
    Ok(call.admin().list_providers().await.into())
}

async fn adopt(call: Call, Forgiving(request): Forgiving<AdoptRequest>) -> Result<Warned<KeyView>> {
    call.admin()
        .adopt_key(&call.change_context(), request)
        .await
}
