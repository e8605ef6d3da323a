//! The calls on the keys of a keyset.

use crate::access::Operation;
use crate::api::envelope::{List, Warned};
use crate::api::key::{
    GenerateRequest, KeyRequest, KeyView, RotateRequest, SecretRequest, UploadRequest,
};
use crate::api::parameter::{AT, COUNT};
use crate::error::{Error, Result};
use crate::http::answer::{Count, NoContent, Prebuilt};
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
        .in_background(generate),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/uploadSecret",
            Operation::UploadSecret,
        )
        .summary("Add a secret that you already have")
        .also_in_graph()
        .in_background(upload_secret),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/uploadPkcs12",
            Operation::UploadPkcs12,
        )
        .summary("Upload a file that holds a private key")
        .also_in_graph()
        .in_background(upload_private_key),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/uploadCertificate",
            Operation::UploadCertificate,
        )
        .summary("Upload a certificate, with or without its private key")
        .also_in_graph()
        .in_background(upload),
        Endpoint::new("POST", "/v1/keysets/{id}/importKey", Operation::ImportKey)
            .summary("Upload a key as PEM, DER, PKCS#12 or a JWK")
            .also_in_graph()
            .in_background(upload),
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
            .in_background(update),
        Endpoint::new("POST", "/v1/keysets/{id}/rotate", Operation::Rotate)
            .summary("Make another key active now")
            .also_in_graph()
            .body_is_optional()
            .in_background(rotate),
    ]
}

fn active(lookup: &Lookup<'_>) -> Result<Prebuilt<KeyView>> {
    let at = Query::parse(lookup.request.query_string()).date(&AT)?;
    let json = lookup
        .app
        .service
        .active_key(lookup.snapshot, &lookup.address.keyset, at)?;
    Ok(Prebuilt::new(json))
}

async fn generate(
    call: Call,
    Forgiving(request): Forgiving<GenerateRequest>,
) -> Result<Warned<KeyView>> {
    call.service()
        .generate_key(&call.caller, call.keyset(), request)
        .await
}

async fn upload_secret(
    call: Call,
    Forgiving(request): Forgiving<SecretRequest>,
) -> Result<Warned<KeyView>> {
    call.service()
        .upload_secret(&call.caller, call.keyset(), request)
        .await
}

async fn upload_private_key(
    call: Call,
    Forgiving(request): Forgiving<UploadRequest>,
) -> Result<Warned<KeyView>> {
    call.service()
        .upload_key(&call.caller, call.keyset(), request, Needs::PrivateKey)
        .await
}

async fn upload(
    call: Call,
    Forgiving(request): Forgiving<UploadRequest>,
) -> Result<Warned<KeyView>> {
    call.service()
        .upload_key(&call.caller, call.keyset(), request, Needs::AnyKey)
        .await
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

async fn update(call: Call, Forgiving(request): Forgiving<KeyRequest>) -> Result<NoContent> {
    let kid = &call.address.item;
    call.service()
        .change_key(&call.caller, call.keyset(), kid, request)
        .await?;
    Ok(NoContent)
}

async fn rotate(
    call: Call,
    Forgiving(request): Forgiving<RotateRequest>,
) -> Result<Warned<KeyView>> {
    // Ignoring them would rotate without revoking.
    if call.query.has("revoke") || call.query.has("kid") {
        return Err(Error::invalid(
            "'revoke' and 'kid' belong in the JSON body, not in the URL",
        ));
    }
    call.service()
        .rotate(&call.caller, call.keyset(), request)
        .await
}
