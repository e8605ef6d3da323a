//! The calls that use keys. Their bodies are strict JSON.

use crate::access::Operation;
use crate::api::envelope::List;
use crate::api::key::PrivateJwk;
use crate::api::token::{
    BatchRequest, DecryptRequest, Decrypted, EncryptRequest, Encrypted, OneToken, Signed, Verdict,
    VerifyRequest,
};
use crate::error::Result;
use crate::http::app::Call;
use crate::http::body::{NoMembers, Strict};
use crate::http::route::{Endpoint, Route};

pub fn routes() -> Vec<Route> {
    vec![
        Endpoint::new("POST", "/v1/keysets/{id}/sign", Operation::Sign)
            .summary("Sign claims or bytes with the active key")
            .on_request_thread(sign),
        Endpoint::new("POST", "/v1/keysets/{id}/signBatch", Operation::SignBatch)
            .summary("Sign many tokens with one key")
            .on_request_thread(sign_batch),
        Endpoint::new("POST", "/v1/keysets/{id}/verify", Operation::Verify)
            .summary("Verify a token against the trusted keys")
            .on_request_thread(verify),
        Endpoint::new("POST", "/v1/keysets/{id}/encrypt", Operation::Encrypt)
            .summary("Encrypt bytes as a compact JWE")
            .on_request_thread(encrypt),
        Endpoint::new("POST", "/v1/keysets/{id}/decrypt", Operation::Decrypt)
            .summary("Decrypt a compact JWE")
            .on_request_thread(decrypt),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/exportActiveKey",
            Operation::ExportActiveKey,
        )
        .summary("The active key of an exportable keyset, with its private members")
        .in_background(export),
    ]
}

async fn sign(call: Call, Strict(OneToken(request)): Strict<OneToken>) -> Result<Signed> {
    let signed = call
        .service()
        .sign(&call.caller, call.keyset(), request)
        .await?;
    call.app.metrics.count_signatures(signed.alg, 1);
    Ok(signed)
}

async fn sign_batch(call: Call, Strict(request): Strict<BatchRequest>) -> Result<List<Signed>> {
    let all = call
        .service()
        .sign_batch(&call.caller, call.keyset(), request)
        .await?;
    if let Some(first) = all.first() {
        call.app.metrics.count_signatures(first.alg, all.len());
    }
    Ok(all.into())
}

async fn verify(call: Call, Strict(request): Strict<VerifyRequest>) -> Result<Verdict> {
    call.service()
        .verify(&call.caller, call.keyset(), request)
        .await
}

async fn encrypt(call: Call, Strict(request): Strict<EncryptRequest>) -> Result<Encrypted> {
    call.service()
        .encrypt(&call.caller, call.keyset(), request)
        .await
}

async fn decrypt(call: Call, Strict(request): Strict<DecryptRequest>) -> Result<Decrypted> {
    call.service()
        .decrypt(&call.caller, call.keyset(), request)
        .await
}

async fn export(call: Call, _: NoMembers) -> Result<PrivateJwk> {
    call.service()
        .export_active_key(&call.caller, call.keyset())
        .await
}
