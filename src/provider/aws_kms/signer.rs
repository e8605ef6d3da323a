//! Signing requests to AWS. `reqsign` finds and renews the credentials, and is lent our HTTP
//! client and our hash functions for that.

use std::time::Duration;

use aws_lc_rs::{digest, hmac};
use bytes::Bytes;
use reqsign_aws_v4::Credential;
use reqsign_core::crypto::CryptoProvider;
use reqsign_core::{CommandExecute, CommandOutput, Context, Error, FileRead, HttpSend, OsEnv};
use reqwest::RequestBuilder;

use super::credentials::Chain;
use crate::crypto::sha256;
use crate::outbound::{client_for, with_causes};
use crate::provider::backend::{Fault, FaultKind, Outcome};

/// Off AWS, nothing answers at the address of the instance's metadata.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// Signature Version 4, with credentials from AWS's usual chain.
pub struct RequestSigner(reqsign_core::Signer<Credential>);

impl RequestSigner {
    /// Looks for no credential yet.
    pub fn new(region: &str) -> Self {
        let context = Context::new()
            .with_env(OsEnv)
            .with_file_read(Host)
            .with_http_send(Host)
            .with_command_execute(Host)
            .with_crypto(Host);
        let signer = reqsign_aws_v4::RequestSigner::new("kms", region);
        Self(reqsign_core::Signer::new(
            context,
            Chain::new(region),
            signer,
        ))
    }

    /// The request with this body, and with the headers that sign both.
    pub async fn sign(&self, request: RequestBuilder, body: Vec<u8>) -> Outcome<RequestBuilder> {
        let request = request.header("x-amz-content-sha256", hex::encode(sha256(&body)));
        let (client, request) = request.body(body).build_split();
        let request = request.and_then(http::Request::try_from);
        let (mut head, body) = request.map_err(not_built)?.into_parts();
        // The library's own message is left out, as it may quote what a credential source sent.
        self.0.sign(&mut head, None).await.map_err(|error| {
            let remedy = if std::env::var_os("AWS_WEB_IDENTITY_TOKEN_FILE").is_some() {
                "check that STS can be reached, and that the role in AWS_ROLE_ARN trusts the web identity"
            } else {
                "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give the process a role"
            };
            let kind = error.kind();
            FaultKind::WrongCredential.because(format!("no AWS credentials could be had ({kind}); {remedy}"))
        })?;
        let signed = http::Request::from_parts(head, body).try_into();
        Ok(RequestBuilder::from_parts(
            client,
            signed.map_err(not_built)?,
        ))
    }
}

fn not_built(error: reqwest::Error) -> Fault {
    FaultKind::Unreachable.because(with_causes(&error.without_url()))
}

/// What the library needs of the machine.
#[derive(Debug)]
struct Host;

impl FileRead for Host {
    async fn file_read(&self, path: &str) -> reqsign_core::Result<Vec<u8>> {
        Ok(std::fs::read(path)?)
    }
}

impl HttpSend for Host {
    async fn http_send(
        &self,
        request: http::Request<Bytes>,
    ) -> reqsign_core::Result<http::Response<Bytes>> {
        let exchange = async {
            let request = reqwest::Request::try_from(request)?;
            let mut builder = client_for(request.url()).connect_timeout(CONNECT_TIMEOUT);
            // Only metadata services speak plain HTTP, and their answers must pass no proxy.
            if request.url().scheme() == "http" {
                builder = builder.no_proxy().tls_certs_only([]);
            }
            let response = builder.build()?.execute(request).await?;
            let (status, headers) = (response.status(), response.headers().clone());
            let mut answer = http::Response::new(response.bytes().await?);
            *answer.status_mut() = status;
            *answer.headers_mut() = headers;
            Ok::<_, reqwest::Error>(answer)
        };
        let answer = exchange.await;
        answer.map_err(|error| Error::unexpected(with_causes(&error.without_url())))
    }
}

/// For a profile's `credential_process`.
impl CommandExecute for Host {
    async fn command_execute<'a>(
        &'a self,
        program: &'a str,
        args: &'a [&'a str],
    ) -> reqsign_core::Result<CommandOutput> {
        let mut command = tokio::process::Command::new(program);
        let output = command.args(args).kill_on_drop(true).output().await?;
        Ok(CommandOutput {
            status: output.status.code().unwrap_or(-1),
            stdout: output.stdout,
            stderr: output.stderr,
        })
    }
}

impl CryptoProvider for Host {
    fn sha1(&self, input: &[u8]) -> reqsign_core::Result<[u8; 20]> {
        to_array(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, input))
    }

    fn sha256(&self, input: &[u8]) -> reqsign_core::Result<[u8; 32]> {
        Ok(sha256(input))
    }

    fn hmac_sha1(&self, _: &[u8], _: &[u8]) -> reqsign_core::Result<[u8; 20]> {
        Err(Error::config_invalid("AWS has no use for HMAC-SHA1"))
    }

    fn hmac_sha256(&self, key: &[u8], input: &[u8]) -> reqsign_core::Result<[u8; 32]> {
        to_array(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), input))
    }
}

fn to_array<const N: usize>(digest: impl AsRef<[u8]>) -> reqsign_core::Result<[u8; N]> {
    let array = digest.as_ref().try_into();
    array.map_err(|_| Error::unexpected("a digest has another length"))
}
