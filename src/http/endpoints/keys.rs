//! The calls on the keys of a keyset.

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
use crate::service::Needs;

pub fn routes() -> Vec<Route> {
    vec![
        Endpoint::new(
            "GET",
            "/v1/keysets/{id}/getActiveKey",
            Operation::GetActiveKey,
        )
        .summary("The key that is active now, or at a given date")
        .parameters(&[&AT])
        .also_in_graph()
        .answered_from_memory(active),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/generateKey",
            Operation::GenerateKey,
        )
        .summary("Generate a key")
        .also_in_graph()
        .changes_a_keyset()
        .in_background(generate),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/uploadSecret",
            Operation::UploadSecret,
        )
        .summary("Add a secret that you already have")
        .also_in_graph()
        .changes_a_keyset()
        .in_background(upload_secret),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/uploadPkcs12",
            Operation::UploadPkcs12,
        )
        .summary("Upload a file that holds a private key")
        .also_in_graph()
        .changes_a_keyset()
        .in_background(upload_private_key),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/uploadCertificate",
            Operation::UploadCertificate,
        )
        .summary("Upload a certificate, with or without its private key")
        .also_in_graph()
        .changes_a_keyset()
        .in_background(upload),
        Endpoint::new("POST", "/v1/keysets/{id}/importKey", Operation::ImportKey)
            .summary("Upload a key as PEM, DER, PKCS#12 or a JWK")
            .also_in_graph()
            .changes_a_keyset()
            .in_background(upload),
        Endpoint::new("POST", "/v1/keysets/{id}/importJwks", Operation::ImportJwks)
            .summary("Add the public keys of a JWK set")
            .also_in_graph()
            .changes_a_keyset()
            .in_background(import_jwks),
        Endpoint::new("GET", "/v1/keysets/{id}/keys", Operation::ListKeys)
            .summary("List a keyset's keys by date")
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
            .also_in_graph()
            .takes_bak()
            .in_background(get),
        Endpoint::new("PATCH", "/v1/keysets/{id}/keys/{kid}", Operation::UpdateKey)
            .summary("Disable or enable a key, or change its dates")
            .also_in_graph()
            .takes_bak()
            .parameters(&[&PREFER])
            .changes_a_keyset()
            .in_background(update),
        Endpoint::new("POST", "/v1/keysets/{id}/rotate", Operation::Rotate)
            .summary("Make another key active now")
            .also_in_graph()
            .body_is_optional()
            .changes_a_keyset()
            .in_background(rotate),
    ]
}

fn active(lookup: &Lookup<'_>) -> Result<Prebuilt<KeyView>> {
    let at = Query::parse(lookup.request.query_string()).date(&AT)?;
    let json =
        lookup
            .app
            .service
            .active_key(lookup.snapshot, &lookup.address.keyset, at, lookup.grant)?;
    Ok(Prebuilt::new(json))
}

async fn generate(
    call: Call,
    Forgiving(request): Forgiving<GenerateRequest>,
) -> Result<Warned<KeyView>> {
    call.service()
        .generate_key(&call.change_context(), request)
        .await
}

async fn upload_secret(
    call: Call,
    Forgiving(request): Forgiving<SecretRequest>,
) -> Result<Warned<KeyView>> {
    call.service()
        .upload_secret(&call.change_context(), request)
        .await
}

async fn upload_private_key(
    call: Call,
    Forgiving(request): Forgiving<UploadRequest>,
) -> Result<Warned<KeyView>> {
    call.service()
        .upload_key(&call.change_context(), request, Needs::PrivateKey)
        .await
}

async fn upload(
    call: Call,
    Forgiving(request): Forgiving<UploadRequest>,
) -> Result<Warned<KeyView>> {
    call.service()
        .upload_key(&call.change_context(), request, Needs::AnyKey)
        .await
}

async fn import_jwks(
    call: Call,
    Forgiving(request): Forgiving<ImportJwksRequest>,
) -> Result<Warned<List<KeyView>>> {
    let imported = call
        .service()
        .import_jwks(&call.change_context(), request)
        .await?;
    Ok(imported.map(List::from))
}

async fn list(call: Call, (): ()) -> Result<List<KeyView>> {
    let mut list = List::from(call.service().get_keyset(call.keyset())?.keys);
    if call.query.wants_count() {
        list.count = Some(list.value.len());
    }
    Ok(list)
}

async fn count(call: Call, (): ()) -> Result<Count> {
    Ok(Count(call.service().get_keyset(call.keyset())?.keys.len()))
}

async fn get(call: Call, (): ()) -> Result<KeyView> {
    call.service().get_key(call.keyset(), &call.address.item)
}

async fn update(
    call: Call,
    Forgiving(request): Forgiving<KeyRequest>,
) -> Result<Outcome<Warned<KeyView>>> {
    let kid = &call.address.item;
    let key = call
        .service()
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
    call.service().rotate(&call.change_context(), request).await
}
