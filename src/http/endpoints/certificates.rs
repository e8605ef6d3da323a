//! The calls on a key's certificate, and the key as PEM.

use serde_json::json;

use crate::access::Operation;
use crate::api::certificate::{AttachRequest, Csr, CsrRequest};
use crate::api::envelope::Warned;
use crate::api::key::KeyView;
use crate::error::Result;
use crate::http::answer::Pem;
use crate::http::app::Call;
use crate::http::body::Forgiving;
use crate::http::route::{Endpoint, Route};

pub fn routes() -> Vec<Route> {
    use crate::error::Code::*;
    vec![
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/keys/{kid}/certificateRequest",
            Operation::RequestCertificate,
        )
        .summary("Make a certificate signing request for a key")
        .description(
            "The key signs the request, wherever its private half is. The call is audited. \
             Attach the authority's answer with `PUT …/certificate`.",
        )
        .fails_with(&[KeyDisabled, ProviderUnavailable])
        .example(json!({"subject": "CN=tokens,O=Acme", "dnsNames": ["login.example.com"]}))
        .also_in_graph()
        .in_background(request),
        Endpoint::new(
            "PUT",
            "/v1/keysets/{id}/keys/{kid}/certificate",
            Operation::SetCertificate,
        )
        .summary("Attach a certificate to a key, or replace the one that it has")
        .description(
            "The certificate must be for this key. Neither the key's `kid` nor its dates change.",
        )
        .fails_with(&[InvalidKey, WrongPassword, UnsupportedKey])
        .example(json!({"certificate": "MII…"}))
        .also_in_graph()
        .changes_a_keyset()
        .in_background(attach),
        Endpoint::new(
            "GET",
            "/v1/keysets/{id}/keys/{kid}/publicKey.pem",
            Operation::GetPublicKeyPem,
        )
        .summary("A key's public half, as PEM")
        .description(
            "A SubjectPublicKeyInfo, for software that cannot read a JWK. A secret has none.",
        )
        .fails_with(&[NotFound])
        .also_in_graph()
        .takes_bak()
        .in_background(public_key),
        Endpoint::new(
            "GET",
            "/v1/keysets/{id}/keys/{kid}/certificate.pem",
            Operation::GetCertificatePem,
        )
        .summary("A key's certificate and its issuers, as PEM")
        .description("The key's own certificate comes first.")
        .fails_with(&[NotFound])
        .also_in_graph()
        .takes_bak()
        .in_background(chain),
    ]
}

async fn request(call: Call, Forgiving(request): Forgiving<CsrRequest>) -> Result<Warned<Csr>> {
    call.admin()
        .request_certificate(call.keyset(), &call.address.item, request)
        .await
}

async fn attach(
    call: Call,
    Forgiving(request): Forgiving<AttachRequest>,
) -> Result<Warned<KeyView>> {
    call.admin()
        .attach_certificate(&call.change_context(), &call.address.item, request)
        .await
}

async fn public_key(call: Call, (): ()) -> Result<Pem> {
    call.admin()
        .public_key_pem(call.keyset(), &call.address.item)
        .map(Pem)
}

async fn chain(call: Call, (): ()) -> Result<Pem> {
    call.admin()
        .certificate_pem(call.keyset(), &call.address.item)
        .map(Pem)
}
