//! Calling the service, with the types of `api`.

use reqwest::{Method, RequestBuilder};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use super::output::{Output, Received, printable, warn};
use super::table::CUT;
use crate::api::envelope::{Empty, ErrorEnvelope, List, Warned};
use crate::api::key::KeyView;
use crate::api::parameter::{DRY_RUN, PREFER, Parameter, RETURN_REPRESENTATION, SKIP, TOP};
use crate::api::status::StatusView;
use crate::cli::Failure;
use crate::cli::terminal::with_sign_of_life;
use crate::encoding::json;
use crate::error::Code;
use crate::outbound::with_causes;
use crate::warning::Warning;

/// A connection to the service. A `path` holds the segments after `/v1`, unescaped.
pub struct Client {
    http: reqwest::Client,
    base: Url,
    pub output: Output,
}

/// A call that changes a keyset. Not `Debug`: it can hold a key.
pub struct Change<'a> {
    pub method: Method,
    pub path: &'a [&'a str],
    pub body: Vec<u8>,
    /// Whether it disables a key even if its response is an error.
    pub revokes: bool,
}

impl<'a> Change<'a> {
    pub fn post(path: &'a [&'a str], body: &impl Serialize) -> Self {
        Self {
            method: Method::POST,
            path,
            body: json::to_vec(body),
            revokes: false,
        }
    }

    pub fn patch(path: &'a [&'a str], body: &impl Serialize) -> Self {
        Self {
            method: Method::PATCH,
            ..Self::post(path, body)
        }
    }

    pub fn put(path: &'a [&'a str], body: &impl Serialize) -> Self {
        Self {
            method: Method::PUT,
            ..Self::post(path, body)
        }
    }

    pub fn delete(path: &'a [&'a str]) -> Self {
        Self {
            method: Method::DELETE,
            path,
            body: Vec::new(),
            revokes: false,
        }
    }
}

/// An error that the service answered with.
#[derive(Debug, thiserror::Error)]
#[error("{message} ({code})")]
pub struct Refusal {
    code: String,
    message: String,
}

impl Refusal {
    /// Whether `failure` is the service's answer with this code.
    pub fn has_code(failure: &Failure, code: Code) -> bool {
        failure
            .downcast_ref::<Self>()
            .is_some_and(|refusal| refusal.code == code.name())
    }
}

/// The service did not answer, or a proxy answered for it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct NoAnswer(String);

/// Whether the same call may work a little later.
pub fn may_pass(failure: &Failure) -> bool {
    let codes = [Code::Unavailable, Code::Busy, Code::Internal];
    failure.is::<NoAnswer>()
        || codes
            .into_iter()
            .any(|code| Refusal::has_code(failure, code))
}

impl Client {
    /// `http` already carries the credential.
    pub fn new(http: reqwest::Client, base: Url, output: Output) -> Self {
        Self { http, base, output }
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &[&str]) -> Result<Received<T>, Failure> {
        self.get_with(path, &[]).await
    }

    /// For a response that is not JSON.
    pub async fn get_text(&self, path: &[&str]) -> Result<String, Failure> {
        self.send(self.request(Method::GET, path)).await
    }

    /// A parameter without a value is left out.
    pub async fn get_with<T: DeserializeOwned>(
        &self,
        path: &[&str],
        query: &[(&Parameter, Option<String>)],
    ) -> Result<Received<T>, Failure> {
        let pairs: Vec<_> = query
            .iter()
            .map(|(parameter, value)| (parameter.name, value))
            .collect();
        Received::parse(
            self.send(self.request(Method::GET, path).query(&pairs))
                .await?,
        )
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &[&str],
        body: &impl Serialize,
    ) -> Result<Received<T>, Failure> {
        self.call(Method::POST, path, body).await
    }

    /// For a change that has no dry run.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &[&str],
        body: &impl Serialize,
    ) -> Result<Received<T>, Failure> {
        let request = self.request(method, path).body(json::to_vec(body));
        Received::parse(self.send(request).await?)
    }

    /// Asks for the fullest answer that the call has.
    pub async fn send_change<T: DeserializeOwned>(
        &self,
        change: &Change<'_>,
        is_dry_run: bool,
    ) -> Result<Received<T>, Failure> {
        let request = self
            .request(change.method.clone(), change.path)
            .query(&[(DRY_RUN.name, is_dry_run.then_some(true))])
            .header(PREFER.name, RETURN_REPRESENTATION)
            .body(change.body.clone());
        Received::parse(self.send(request).await?)
    }

    /// The first release ignores `dryRun`, and makes the change. Later ones refuse a value that is
    /// neither true nor false, also where nothing would change.
    pub async fn has_dry_runs(&self) -> Result<bool, Failure> {
        let query = [
            (&TOP, Some("0".to_owned())),
            (&DRY_RUN, Some("probe".to_owned())),
        ];
        match self.get_with::<Empty>(&["keysets"], &query).await {
            Ok(_) => Ok(false),
            Err(failure) if Refusal::has_code(&failure, Code::InvalidRequest) => Ok(true),
            Err(failure) => Err(failure),
        }
    }

    pub async fn delete(&self, path: &[&str]) -> Result<(), Failure> {
        self.send(self.request(Method::DELETE, path)).await?;
        Ok(())
    }

    /// Like `delete`, for a call that gives its warnings on request.
    pub async fn delete_with_warnings(&self, path: &[&str]) -> Result<Vec<Warning>, Failure> {
        let request = self
            .request(Method::DELETE, path)
            .header(PREFER.name, RETURN_REPRESENTATION);
        Ok(Received::<Empty>::parse(self.send(request).await?)?.warnings)
    }

    /// For decorating a table, so a failure, as with a `.bak`, is just `None`.
    pub async fn status(&self, keyset: &str) -> Option<StatusView> {
        let status = self.get(&["keysets", keyset, "status"]).await;
        Some(status.ok()?.value)
    }

    /// One of the documents that a keyset has under `.well-known`.
    pub async fn published<T: DeserializeOwned>(
        &self,
        keyset: &str,
        document: &str,
    ) -> Result<Received<T>, Failure> {
        let url = self.url(&["oidc", keyset, ".well-known", document]);
        Received::parse(self.send(self.http.get(url)).await?)
    }

    /// What every default issuer has before its keyset's id. `keyset` is any that exists.
    pub async fn issuer_prefix(&self, keyset: &str) -> Result<String, Failure> {
        #[derive(serde::Deserialize)]
        struct Discovery {
            jwks_uri: String,
        }

        let discovery: Discovery = self.published(keyset, "openid-configuration").await?.value;
        let prefix = discovery
            .jwks_uri
            .strip_suffix(&format!("{keyset}/.well-known/jwks.json"));
        Ok(prefix
            .ok_or("the discovery document is not from policy-keys")?
            .to_owned())
    }

    /// The `kid` that is `start`, or else the only one that begins with it.
    pub async fn whole_kid(&self, keyset: &str, start: &str) -> Result<String, Failure> {
        // As it is copied from a table.
        let start = start.trim_end_matches(CUT);
        // That is what a failed script sends, and every kid begins with it.
        if start.is_empty() {
            return Err("the kid is empty; `key list` shows the keys".into());
        }
        let keys = self
            .get::<List<KeyView>>(&["keysets", keyset, "keys"])
            .await?;
        let kids = keys.value.value.into_iter().map(|key| key.jwk.kid);
        let mut fitting: Vec<_> = kids.filter(|kid| kid.starts_with(start)).collect();
        // With no key that fits, the service says so.
        if fitting.is_empty() || fitting.iter().any(|kid| kid == start) {
            return Ok(start.to_owned());
        }
        if fitting.len() > 1 {
            let kids = printable(&fitting.join(", "));
            return Err(format!("several kids begin that way; give more of one: {kids}").into());
        }
        Ok(fitting.remove(0))
    }

    /// Reads pages until it has `limit` entries. It counts for itself, as links name the public
    /// URL.
    pub async fn list<T: DeserializeOwned>(
        &self,
        path: &[&str],
        filters: &[(&Parameter, Option<String>)],
        limit: usize,
    ) -> Result<Received<List<T>>, Failure> {
        // Entries stay JSON until the end, so that `--json` shows a newer release's fields too.
        let mut entries = Vec::new();
        loop {
            let mut query = filters.to_vec();
            query.push((&SKIP, Some(entries.len().to_string())));
            query.push((&TOP, Some((limit - entries.len()).to_string())));
            let page = self.get_with::<List<Value>>(path, &query).await?;
            entries.extend(page.value.value);
            if entries.len() >= limit || page.value.next_link.is_none() {
                let whole = Warned {
                    value: List::from(entries),
                    warnings: page.warnings,
                };
                return Received::parse(serde_json::to_string(&whole)?);
            }
        }
    }

    fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        self.http
            .request(method, self.url(&[&["v1"], path].concat()))
    }

    fn url(&self, path: &[&str]) -> Url {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        url
    }

    async fn send(&self, request: RequestBuilder) -> Result<String, Failure> {
        let unreachable = |error: reqwest::Error| {
            let origin = self.base.origin().ascii_serialization();
            let cause = with_causes(&error.without_url());
            NoAnswer(format!("no answer from {origin}: {cause}"))
        };
        let response = with_sign_of_life("Waiting for the service", request.send()).await;
        let response = response.map_err(unreachable)?;
        let status = response.status();
        let body = response.text().await.map_err(unreachable)?;
        if status.is_success() {
            return Ok(body);
        }
        let Ok(ErrorEnvelope { error, warnings }) = serde_json::from_str(&body) else {
            let cause = format!("the answer was {status}, and not from policy-keys; check --url");
            return Err(NoAnswer(cause).into());
        };
        for warning in &warnings {
            warn(warning)?;
        }
        Err(Refusal {
            code: printable(&error.code),
            message: printable(&error.message),
        }
        .into())
    }
}
