//! The calls on the keys of a keyset.

use serde_json::json;

use crate::access::Operation;
use crate::api::envelope::{List, OnlyWarnings, Warned};
use crate::api::key::{
    GenerateRequest, ImportJwksRequest, KeyRequest, KeyView, RotateRequest, SecretRequest,
    UploadRequest,
};
use crate::api::parameter::{AT, COUNT, PREFER};
use crate::error::{Error, Result};
use crate::http::answer::{Count, Outcome, Prebuilt};
use crate::http::app::{Call, Lookup};
use crate::http::body::Forgiving;
use crate::http::query::Query;
use crate::http::route::{Endpoint, Route};
use crate::service::MustHold;

pub fn routes() -> Vec<Route> {
    use crate::error::Code::*;
    vec![
        Endpoint::new(
            "GET",
            "/v1/keysets/{id}/getActiveKey",
            Operation::GetActiveKey,
        )
        .summary("The key that is active now, or at a given date")
        .description(
            "Gives its public half and its dates. It is answered from memory, as quickly as \
             the JWKS.",
        )
        .fails_with(&[NoActiveKey])
        .parameters(&[&AT])
        .also_in_graph()
        .answered_from_memory(active),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/generateKey",
            Operation::GenerateKey,
        )
        .summary("Generate a key")
        .description(
            "Without a type, the key is like those that the keyset has. With no dates it is \
             a fallback, which is active only when no dated key is.",
        )
        .fails_with(&[
            WeakKey,
            UnsupportedKey,
            MixedUse,
            KeyExists,
            ProviderUnavailable,
        ])
        .example(json!({ "use": "sig", "alg": "ES256", "nbf": "2030-01-01T00:00:00Z" }))
        .also_in_graph()
        .changes_a_keyset()
        .in_background(generate),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/uploadSecret",
            Operation::UploadSecret,
        )
        .summary("Add a secret that you already have")
        .description(
            "The secret is kept exactly as sent. To sign, it must be as long as its hash: \
             32 bytes for HS256.",
        )
        .fails_with(&[MixedUse, KeyExists, KeyDisabled])
        .example(json!({ "use": "sig", "k": "a secret of at least thirty-two bytes" }))
        .also_in_graph()
        .changes_a_keyset()
        .in_background(upload_secret),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/uploadPkcs12",
            Operation::UploadPkcs12,
        )
        .summary("Upload a file that holds a private key")
        .description("The same as `importKey`, but it refuses a file without a private key.")
        .imports_keys()
        .fails_with(&[NoPrivateKey])
        .example(json!({ "key": "MII…", "password": "open sesame" }))
        .also_in_graph()
        .changes_a_keyset()
        .in_background(upload_private_key),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/uploadCertificate",
            Operation::UploadCertificate,
        )
        .summary("Upload a certificate, with or without its private key")
        .description("The same as `importKey`, under the name that Microsoft Graph has for it.")
        .imports_keys()
        .example(json!({ "key": "MII…" }))
        .also_in_graph()
        .changes_a_keyset()
        .in_background(upload),
        Endpoint::new("POST", "/v1/keysets/{id}/importKey", Operation::ImportKey)
            .summary("Upload a key as PEM, DER, PKCS#12 or a JWK")
            .description(
                "The format is told from the content. Unless the request says otherwise, a key \
                 with a certificate gets that one's dates, and its thumbprint as the `kid`.",
            )
            .imports_keys()
            .example(json!({
                "key": "MII…",
                "password": "open sesame",
                "nbf": "2030-01-01T00:00:00Z",
            }))
            .also_in_graph()
            .changes_a_keyset()
            .in_background(upload),
        Endpoint::new("POST", "/v1/keysets/{id}/importJwks", Operation::ImportJwks)
            .summary("Add the public keys of a JWK set")
            .description(
                "Adds every public key that it can, and names each other entry in a warning. It \
                 removes nothing, and can be repeated.",
            )
            .fails_with(&[InvalidKey, WrongPassword, UnsupportedKey, MixedUse])
            .example(json!({ "key": { "keys": [{
                "kty": "OKP",
                "crv": "Ed25519",
                "x": "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo",
            }] } }))
            .also_in_graph()
            .changes_a_keyset()
            .in_background(import_jwks),
        Endpoint::new("GET", "/v1/keysets/{id}/keys", Operation::ListKeys)
            .summary("List a keyset's keys by date")
            .description(
                "Disabled and expired keys are listed too. Keys without an `nbf` come last.",
            )
            .parameters(&[&COUNT])
            .also_in_graph()
            .takes_bak()
            .in_background(list),
        Endpoint::new("GET", "/v1/keysets/{id}/keys/$count", Operation::CountKeys)
            .only_in_graph()
            .takes_bak()
            .in_background(count),
        Endpoint::new("GET", "/v1/keysets/{id}/keys/{kid}", Operation::GetKey)
            .summary("Read a key")
            .description("Gives its public half, its dates and its state.")
            .also_in_graph()
            .takes_bak()
            .in_background(get),
        Endpoint::new("PATCH", "/v1/keysets/{id}/keys/{kid}", Operation::UpdateKey)
            .summary("Disable or enable a key, or change its dates")
            .description(
                "A disabled key leaves the JWKS and stops verifying at once. The response has no \
                 body, unless `Prefer` or `dryRun` asks for one.",
            )
            .fails_with(&[KeysetIsBackup])
            .example(json!({ "status": "disabled" }))
            .also_in_graph()
            .takes_bak()
            .parameters(&[&PREFER])
            .changes_a_keyset()
            .in_background(update),
        Endpoint::new("POST", "/v1/keysets/{id}/rotate", Operation::Rotate)
            .summary("Make another key active now")
            .description(
                "The outgoing key gets an `exp`, and its tokens keep verifying unless `revoke` \
                 is set. `to` names an earlier key to roll back to.",
            )
            .fails_with(&[KeyNotFound, KeyDisabled, NoActiveKey, ProviderUnavailable])
            .example(json!({ "revoke": false }))
            .also_in_graph()
            .body_is_optional()
            .changes_a_keyset()
            .in_background(rotate),
    ]
}

fn active(lookup: &Lookup<'_>) -> Result<Prebuilt<KeyView>> {
    let at = Query::parse(lookup.request.query_string()).date(&AT)?;
    let replica = &lookup.app.service.replica;
    let (keyset, now) = (&lookup.address.keyset, replica.now());
    let json = lookup
        .snapshot
        .active_key(keyset, at, lookup.grant, now, replica.public_url())?;
    Ok(Prebuilt::new(json))
}

async fn generate(
    call: Call,
    Forgiving(request): Forgiving<GenerateRequest>,
) -> Result<Warned<KeyView>> {
    call.admin()
        .generate_key(&call.change_context(), request)
        .await
}

async fn upload_secret(
    call: Call,
    Forgiving(request): Forgiving<SecretRequest>,
) -> Result<Warned<KeyView>> {
    call.admin()
        .upload_secret(&call.change_context(), request)
        .await
}

async fn upload_private_key(
    call: Call,
    Forgiving(request): Forgiving<UploadRequest>,
) -> Result<Warned<KeyView>> {
    call.admin()
        .upload_key(&call.change_context(), request, MustHold::PrivateKey)
        .await
}

async fn upload(
    call: Call,
    Forgiving(request): Forgiving<UploadRequest>,
) -> Result<Warned<KeyView>> {
    call.admin()
        .upload_key(&call.change_context(), request, MustHold::AnyKey)
        .await
}

async fn import_jwks(
    call: Call,
    Forgiving(request): Forgiving<ImportJwksRequest>,
) -> Result<Warned<List<KeyView>>> {
    let imported = call
        .admin()
        .import_jwks(&call.change_context(), request)
        .await?;
    Ok(imported.map(List::from))
}

async fn list(call: Call, (): ()) -> Result<List<KeyView>> {
    let mut list = List::from(call.admin().get_keyset(call.keyset())?.keys);
    if call.query.wants_count() {
        list.count = Some(list.value.len());
    }
    Ok(list)
}

async fn count(call: Call, (): ()) -> Result<Count> {
    Ok(Count(call.admin().get_keyset(call.keyset())?.keys.len()))
}

async fn get(call: Call, (): ()) -> Result<KeyView> {
    call.admin().get_key(call.keyset(), &call.address.item)
}

async fn update(
    call: Call,
    Forgiving(request): Forgiving<KeyRequest>,
) -> Result<Outcome<Warned<KeyView>>> {
    let kid = &call.address.item;
    let key = call
        .admin()
        .change_key(&call.change_context(), kid, request)
        .await?;
    Ok(if call.prefers_representation {
        Outcome::Shown(key)
    } else if call.is_dry_run {
        Outcome::DryRun(OnlyWarnings {
            warnings: key.warnings,
        })
    } else {
        Outcome::Done
    })
}

async fn rotate(
    call: Call,
    Forgiving(request): Forgiving<RotateRequest>,
) -> Result<Warned<KeyView>> {
    // Ignoring them would rotate without revoking.
    if ["revoke", "kid", "to"]
        .iter()
        .any(|name| call.query.has(name))
    {
        return Err(Error::invalid(
            "'revoke', 'kid' and 'to' belong in the JSON body, not in the URL",
        ));
    }
    call.admin().rotate(&call.change_context(), request).await
}
