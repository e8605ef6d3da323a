//! The issuer at which people sign in.
//!
//! The service takes no part in a sign-in, and keeps no session. It only tells its clients where to go,
//! and lets the console's page connect there.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;
use url::Url;

use super::Fetcher;
use crate::error::{Error, Result};
use crate::outbound::secure_url;

const REFRESH: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(5);

/// `--sso-issuer`, `--sso-client-id` and `--sso-scope`.
pub struct Sso {
    pub issuer: String,
    pub client_id: String,
    pub scope: String,
    issuer_origin: String,
    /// From the discovery document. Google, for one, has it on another host.
    token_origin: Mutex<Option<String>>,
}

impl Sso {
    /// Fetches nothing yet.
    pub fn new(issuer: &str, client_id: &str, scope: &str) -> Result<Self> {
        let issuer_origin =
            origin_of(issuer).map_err(|cause| Error::invalid(format!("--sso-issuer {cause}")))?;
        let words = Vec::from_iter(scope.split_whitespace());
        if !words.contains(&"openid") {
            return Err(Error::invalid(
                "--sso-scope must have the word openid, or there is no ID token",
            ));
        }
        Ok(Self {
            issuer: issuer.to_owned(),
            client_id: client_id.to_owned(),
            scope: words.join(" "),
            issuer_origin,
            token_origin: Mutex::default(),
        })
    }

    /// Those that the console may connect to, with a space between them.
    pub fn origins(&self) -> String {
        match self
            .token_origin
            .lock()
            .as_ref()
            .filter(|it| **it != self.issuer_origin)
        {
            Some(other) => format!("{} {other}", self.issuer_origin),
            None => self.issuer_origin.clone(),
        }
    }

    /// Follows the issuer's token endpoint, until it is dropped.
    pub async fn follow(&self, fetcher: &Fetcher) {
        let mut last_fault = None;
        loop {
            let fault = self.find_token_origin(fetcher).await.err();
            if let Some(cause) = fault.as_ref().filter(|_| fault != last_fault) {
                tracing::warn!(
                    issuer = self.issuer,
                    cause,
                    "cannot find the token endpoint of --sso-issuer"
                );
            }
            sleep(if fault.is_some() { RETRY } else { REFRESH }).await;
            last_fault = fault;
        }
    }

    async fn find_token_origin(&self, fetcher: &Fetcher) -> Result<(), String> {
        let discovery = fetcher
            .discovery(self.issuer.trim_end_matches('/'), None)
            .await?
            .document;
        let origin = origin_of(discovery.token_endpoint.as_str().unwrap_or_default());
        *self.token_origin.lock() =
            Some(origin.map_err(|cause| format!("its token_endpoint {cause}"))?);
        Ok(())
    }
}

/// It goes into a Content-Security-Policy, where a `;` or a `*` in a host would have a meaning.
fn origin_of(url: &str) -> Result<String, &'static str> {
    let origin = Url::origin(&secure_url(url)?).ascii_serialization();
    let is_plain = origin
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "-._:/[]".contains(c));
    is_plain
        .then_some(origin)
        .ok_or("has a character that no host name has")
}
