//! Finding the service and a credential, and calling it.

use std::io::{IsTerminal, Write, stderr, stdin};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Method, RequestBuilder};
use serde::Serialize;
use serde_json::{Value, json};
use url::Url;
use zeroize::Zeroizing;

use super::input::is_jwt;
use super::output::{Output, items, text};
use crate::access::{Caller, MASTER};
use crate::cli::storage::Storage;
use crate::cli::{Failure, maintenance, secrets};
use crate::encoding::json;
use crate::http::outbound::{self, is_loopback, with_causes};
use crate::store::DataDir;

const API_KEY: &str = "POLICY_KEYS_API_KEY";

#[derive(Args)]
#[command(
    next_help_heading = "Connection (the credential comes from POLICY_KEYS_API_KEY or POLICY_KEYS_API_KEY_FILE)"
)]
pub struct Remote {
    /// The service's URL [default: that of the server on --data-dir]
    #[arg(long, global = true, env = "POLICY_KEYS_URL")]
    url: Option<String>,
    /// A running server's data dir, which supplies the URL and the credential
    #[arg(
        long,
        global = true,
        env = "POLICY_KEYS_DATA_DIR",
        default_value = "./data",
        value_name = "DIR"
    )]
    data_dir: PathBuf,
    /// Trust this PEM certificate authority alone
    #[arg(long, global = true, env = "POLICY_KEYS_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// Print the service's JSON
    #[arg(long, global = true, help_heading = "Options")]
    json: bool,
}

pub struct Client {
    http: reqwest::Client,
    base: Url,
    pub output: Output,
}

/// An error that the service answered with.
#[derive(Debug, thiserror::Error)]
#[error("{message} ({code})")]
pub struct Refusal {
    pub code: String,
    message: String,
}

impl Remote {
    pub async fn connect(&self) -> Result<Client, Failure> {
        self.connect_with_local_key("primary").await
    }

    pub async fn connect_as_master(&self) -> Result<Client, Failure> {
        self.connect_with_local_key(MASTER).await
    }

    async fn connect_with_local_key(&self, id: &str) -> Result<Client, Failure> {
        let parse = |url: &str| {
            Url::parse(url.trim().trim_end_matches('/'))
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https"))
        };
        let local = DataDir::new(self.data_dir.clone())
            .server_url()
            .and_then(|url| parse(&url));
        let base = match &self.url {
            Some(url) => parse(url).ok_or("--url must begin with http:// or https://")?,
            None => local.clone().ok_or_else(|| {
                format!(
                    "no server runs on {}; start one, or pass --url or --data-dir",
                    self.data_dir.display()
                )
            })?,
        };
        let credential = match secrets::from_environment(API_KEY)? {
            Some(credential) => credential,
            // The data dir's key goes to the data dir's server and nowhere else.
            None if local.as_ref() == Some(&base) => self.local_key(id).await?,
            None if stdin().is_terminal() => {
                Zeroizing::new(rpassword::prompt_password("Access key: ")?)
            }
            None => {
                return Err(format!(
                    "set {API_KEY} or {API_KEY}_FILE to an access key or a bearer token"
                )
                .into());
            }
        };
        if base.scheme() == "http" && !is_loopback(&base) {
            writeln!(
                stderr(),
                "warning: the credential is sent without TLS; use an https URL"
            )?;
        }
        let mut builder = outbound::client_for(&base)
            .timeout(Duration::from_secs(120))
            .default_headers(headers(credential.trim())?);
        if let Some(path) = &self.ca_cert {
            builder = builder.tls_certs_only(reqwest::Certificate::from_pem_bundle(
                secrets::read_text(path, "--ca-cert")?.as_bytes(),
            )?);
        } else if base.scheme() == "http" {
            // Plain HTTP must work on a machine that has no certificate store.
            builder = builder.tls_certs_only([]);
        }
        Ok(Client {
            http: builder.build().map_err(|error| with_causes(&error))?,
            base,
            output: Output { json: self.json },
        })
    }

    async fn local_key(&self, id: &str) -> Result<Zeroizing<String>, Failure> {
        let service = Storage::sqlite(self.data_dir.clone())
            .offline_service()
            .await?;
        let key = service
            .read_access_key(&Caller::internal(maintenance::ACTOR), id)
            .await;
        service.close().await;
        Ok(Zeroizing::new(key?.value.expose().to_owned()))
    }
}

impl Client {
    /// `path` holds the segments after `/v1`, unescaped.
    pub fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().push("v1").extend(path);
        }
        self.http.request(method, url)
    }

    pub async fn get(&self, path: &[&str]) -> Result<Value, Failure> {
        self.json_of(self.request(Method::GET, path)).await
    }

    pub async fn delete(&self, path: &[&str]) -> Result<(), Failure> {
        self.text_of(self.request(Method::DELETE, path))
            .await
            .map(drop)
    }

    pub async fn post(&self, path: &[&str], body: &impl Serialize) -> Result<Value, Failure> {
        self.json_of(self.request(Method::POST, path).body(json::to_vec(body)))
            .await
    }

    pub async fn patch(&self, path: &[&str], body: &Value) -> Result<Value, Failure> {
        self.json_of(self.request(Method::PATCH, path).body(json::to_vec(body)))
            .await
    }

    /// For decorating a table, so a failure, as with a backup, is just null.
    pub async fn active_kid(&self, keyset: &str) -> Value {
        self.get(&["keysets", keyset, "getActiveKey"])
            .await
            .map_or(Value::Null, |key| key["kid"].clone())
    }

    /// Reads pages until it has `limit` entries. It counts for itself, since links name the public URL.
    pub async fn list(
        &self,
        path: &[&str],
        filters: &[(&str, Option<&str>)],
        limit: usize,
    ) -> Result<Value, Failure> {
        let mut entries = Vec::new();
        loop {
            let paging = [("$skip", entries.len()), ("$top", limit - entries.len())];
            let page = self
                .json_of(
                    self.request(Method::GET, path)
                        .query(filters)
                        .query(&paging),
                )
                .await?;
            entries.extend_from_slice(items(&page["value"]));
            if entries.len() >= limit || page["@odata.nextLink"].is_null() {
                let mut list = json!({ "value": entries });
                page.get("warnings")
                    .inspect(|warnings| list["warnings"] = Value::clone(warnings));
                return Ok(list);
            }
        }
    }

    pub async fn text_of(&self, request: RequestBuilder) -> Result<String, Failure> {
        let unreachable = |error: reqwest::Error| {
            format!(
                "no answer from {}: {}",
                self.base.origin().ascii_serialization(),
                with_causes(&error.without_url())
            )
        };
        let response = request.send().await.map_err(unreachable)?;
        let (status, body) = (
            response.status(),
            response.text().await.map_err(unreachable)?,
        );
        if status.is_success() {
            return Ok(body);
        }
        match serde_json::from_str::<Value>(&body)
            .unwrap_or_default()
            .get("error")
            .filter(|error| error["code"].is_string())
        {
            Some(error) => Err(Refusal {
                code: text(&error["code"]),
                message: text(&error["message"]),
            }
            .into()),
            None => Err(
                format!("the answer was {status}, and not from policy-keys; check --url").into(),
            ),
        }
    }

    pub async fn json_of(&self, request: RequestBuilder) -> Result<Value, Failure> {
        match self.text_of(request).await?.as_str() {
            "" => Ok(json!({})),
            body => Ok(Value::Object(serde_json::from_str(body).map_err(
                |_| "the answer is not a JSON object, so not from policy-keys; check --url",
            )?)),
        }
    }
}

fn headers(credential: &str) -> Result<HeaderMap, Failure> {
    let (name, value) = if is_jwt(credential) {
        (AUTHORIZATION, format!("Bearer {credential}"))
    } else {
        (HeaderName::from_static("api-key"), credential.to_owned())
    };
    let mut value = HeaderValue::from_str(&value)
        .map_err(|_| format!("{API_KEY} holds characters that no access key has"))?;
    value.set_sensitive(true);
    Ok(HeaderMap::from_iter([
        (name, value),
        (CONTENT_TYPE, HeaderValue::from_static("application/json")),
    ]))
}
