//! The calls that use keys. Their bodies are strict JSON.

use serde_json::json;

use crate::access::Operation;
use crate::api::envelope::List;
use crate::api::key::PrivateJwk;
use crate::api::oauth::{AccessToken, CLIENT_CREDENTIALS, TokenForm};
use crate::api::schema::Components;
use crate::api::token::{
    BatchRequest, DecryptRequest, Decrypted, EncryptRequest, Encrypted, OneToken, Signed, Verdict,
    VerifyRequest,
};
use crate::encoding::json;
use crate::error::Result;
use crate::http::answer::{Answer, Response};
use crate::http::app::Call;
use crate::http::body::{NoMembers, Strict};
use crate::http::reply::{JSON, Reply};
use crate::http::route::{Endpoint, Route};
use crate::warning::Warning;

pub fn routes() -> Vec<Route> {
    use crate::error::Code::*;
    vec![
        Endpoint::new("POST", "/v1/keysets/{id}/sign", Operation::Sign)
            .summary("Sign claims or bytes with the active key")
            .description(
                "Makes a JWT of `claims`, and adds `iss`, `iat` and `exp` where they are missing. \
                 A `payload` or a `signingInput` is signed as it is.",
            )
            .fails_with(&[KeyNotFound, KeyDisabled, KeyNotActive])
            .fails_with(&[
                NoActiveKey,
                WrongUse,
                NoPrivateKey,
                WeakKey,
                ClaimNotAllowed,
                RateLimited,
                Busy,
                ProviderUnavailable,
            ])
            .example(json!({"claims": {"sub": "ada", "aud": "orders"}, "expiresIn": 300}))
            .on_request_thread(sign),
        Endpoint::new("POST", "/v1/keysets/{id}/token", Operation::Token)
            .summary("Get a token as an OAuth 2.0 client")
            .description(
                "The `client_credentials` grant. The client secret is an access key or a workload's \
                 token, in the form or in HTTP Basic. The token has the claims that its limits set.",
            )
            .example(json!({"grant_type": CLIENT_CREDENTIALS}))
            .for_oauth(token),
        Endpoint::new("POST", "/v1/keysets/{id}/signBatch", Operation::SignBatch)
            .summary("Sign many tokens with one key")
            .description(
                "Each item is a body for `sign`. The tokens come in the same order. If one item \
                 is refused, none is signed.",
            )
            .fails_with(&[
                NoActiveKey,
                WrongUse,
                NoPrivateKey,
                WeakKey,
                ClaimNotAllowed,
                RateLimited,
                Busy,
                ProviderUnavailable,
            ])
            .example(json!({"items": [{"claims": {"sub": "ada"}}, {"claims": {"sub": "alan"}}]}))
            .on_request_thread(sign_batch),
        Endpoint::new("POST", "/v1/keysets/{id}/verify", Operation::Verify)
            .summary("Verify a token against the trusted keys")
            .description(
                "Checks the signature and the dates, and the audience and issuer if they are \
                 given. A token that is not valid is a 200 too, so read `valid`.",
            )
            .fails_with(&[WrongUse, Busy])
            .example(json!({"token": "eyJ…", "audience": "orders"}))
            .on_request_thread(verify),
        Endpoint::new("POST", "/v1/keysets/{id}/encrypt", Operation::Encrypt)
            .summary("Encrypt bytes as a compact JWE")
            .description("Encrypts for the active key of a keyset of `enc` keys.")
            .fails_with(&[NoActiveKey, WrongUse, WeakKey])
            .example(json!({"plaintext": "aGVsbG8"}))
            .on_request_thread(encrypt),
        Endpoint::new("POST", "/v1/keysets/{id}/decrypt", Operation::Decrypt)
            .summary("Decrypt a compact JWE")
            .description(
                "Uses any enabled key, expired or not. Every fault in the token is \
                 `decryptionFailed`.",
            )
            .fails_with(&[DecryptionFailed, WrongUse, NoPrivateKey, Busy])
            .example(json!({"token": "eyJ…"}))
            .on_request_thread(decrypt),
        Endpoint::new(
            "POST",
            "/v1/keysets/{id}/exportActiveKey",
            Operation::ExportActiveKey,
        )
        .summary("The active key of an exportable keyset, with its private members")
        .description(
            "Only a keyset that was created `exportable` gives it. Each export is audited.",
        )
        .fails_with(&[NoActiveKey, NoPrivateKey, InvalidRequest])
        .in_background(export),
    ]
}

async fn sign(call: Call, Strict(OneToken(request)): Strict<OneToken>) -> Result<Signed> {
    let signed = call
        .tokens()
        .sign(&call.caller, call.keyset(), request)
        .await?;
    call.app.metrics.count_signatures(signed.alg, 1);
    Ok(signed)
}

async fn token(call: Call, form: TokenForm) -> Result<AccessToken> {
    let signed = call
        .tokens()
        .sign_for_client(&call.caller, call.keyset(), form.wanted())
        .await?;
    call.app.metrics.count_signatures(signed.alg, 1);
    Ok(AccessToken::new(signed, call.app.service.replica.now()))
}

async fn sign_batch(call: Call, Strict(request): Strict<BatchRequest>) -> Result<Batch> {
    let all = call
        .tokens()
        .sign_batch(&call.caller, call.keyset(), request)
        .await?;
    if let Some(first) = all.first() {
        call.app.metrics.count_signatures(first.alg, all.len());
    }
    Ok(Batch(all))
}

async fn verify(call: Call, Strict(request): Strict<VerifyRequest>) -> Result<Verdict> {
    call.tokens()
        .verify(&call.caller, call.keyset(), request)
        .await
}

async fn encrypt(call: Call, Strict(request): Strict<EncryptRequest>) -> Result<Encrypted> {
    call.tokens()
        .encrypt(&call.caller, call.keyset(), request)
        .await
}

async fn decrypt(call: Call, Strict(request): Strict<DecryptRequest>) -> Result<Decrypted> {
    call.tokens()
        .decrypt(&call.caller, call.keyset(), request)
        .await
}

async fn export(call: Call, _: NoMembers) -> Result<PrivateJwk> {
    call.admin().export_active_key(call.keyset()).await
}

/// A list of tokens, which can be of many megabytes.
struct Batch(Vec<Signed>);

impl Answer for Batch {
    fn into_reply(self, _: Vec<Warning>) -> Reply {
        /// In bytes: more than the rest of a `Signed` takes in JSON.
        const AROUND_A_TOKEN: usize = 80;
        let len = self
            .0
            .iter()
            .map(|it| it.token.len() + it.kid.len() + AROUND_A_TOKEN)
            .sum();
        Reply::new(JSON, json::to_vec_of_about(len, &List::from(self.0)))
    }

    fn describe(components: &mut Components) -> Response {
        List::<Signed>::describe(components)
    }
}
