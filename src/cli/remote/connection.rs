//! Finding the service and a credential for it.

use std::io::{IsTerminal, Write, stderr, stdin};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use url::Url;
use zeroize::Zeroizing;

use super::client::Client;
use super::output::Output;
use super::saved_login::SavedLogin;
use crate::access::MASTER;
use crate::cli::environment;
use crate::cli::secrets::API_KEY;
use crate::cli::storage::Storage;
use crate::cli::{Failure, secrets};
use crate::crypto::jws::looks_like_a_jwt;
use crate::outbound::{self, Authorities, is_loopback, with_causes};
use crate::store::DataDir;

/// Long enough for an RSA key of 4,096 bits on a busy server.
const TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Args)]
#[command(
    next_help_heading = "Connection (the credential comes from POLICY_KEYS_API_KEY, \
                         POLICY_KEYS_API_KEY_FILE or `login`)"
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
    #[arg(value_parser = environment::path())]
    data_dir: PathBuf,
    /// Trust this PEM certificate authority alone
    #[arg(long, global = true, env = "POLICY_KEYS_CA_CERT", value_name = "FILE")]
    #[arg(value_parser = environment::path())]
    ca_cert: Option<PathBuf>,
    /// The server's providers file, if the data dir's sealing key is wrapped
    #[arg(
        long,
        global = true,
        env = "POLICY_KEYS_PROVIDERS",
        value_name = "FILE"
    )]
    #[arg(value_parser = environment::path())]
    providers: Option<PathBuf>,
    /// Print the service's JSON
    #[arg(long, global = true, help_heading = "Output")]
    json: bool,
}

impl Remote {
    /// Beside a data dir, as an admin.
    pub async fn connect(&self) -> Result<Client, Failure> {
        self.connect_with_local_key("primary").await
    }

    /// Beside a data dir, with the master key.
    pub async fn connect_as_master(&self) -> Result<Client, Failure> {
        self.connect_with_local_key(MASTER).await
    }

    /// For what anyone may read, unless a keyset says otherwise.
    pub async fn connect_if_need_be_anonymously(&self) -> Result<Client, Failure> {
        let (base, is_local) = self.base()?;
        let is_signed_in =
            || matches!(SavedLogin::read(&base), Ok(Some(saved)) if !saved.has_expired());
        if is_local || secrets::api_key()?.is_some() || is_signed_in() {
            return self.connect().await;
        }
        self.connect_with(None)
    }

    /// With exactly this credential, or none.
    pub fn connect_with(&self, credential: Option<&str>) -> Result<Client, Failure> {
        let base = self.url()?;
        if credential.is_some() && base.scheme() == "http" && !is_loopback(&base) {
            writeln!(
                stderr(),
                "warning: the credential is sent without TLS; use an https URL"
            )?;
        }
        let headers = credential.map(|it| headers(it.trim())).transpose()?;
        let http = self.http_client(&base, headers.unwrap_or_default())?;
        Ok(Client::new(http, base, self.output()))
    }

    pub fn url(&self) -> Result<Url, Failure> {
        Ok(self.base()?.0)
    }

    pub fn output(&self) -> Output {
        Output { json: self.json }
    }

    /// The service's URL, and whether that is the data dir's server.
    fn base(&self) -> Result<(Url, bool), Failure> {
        let local = DataDir::new(self.data_dir.clone()).server_url();
        let local = local.as_deref().and_then(web_url);
        let base = match (&self.url, &local) {
            (Some(url), _) => web_url(url).ok_or("--url must begin with http:// or https://")?,
            (None, Some(local)) => local.clone(),
            (None, None) => {
                let dir = self.data_dir.display();
                return Err(format!(
                    "no server runs on {dir}; start one, or pass --url or --data-dir"
                )
                .into());
            }
        };
        let is_local = local.as_ref() == Some(&base);
        Ok((base, is_local))
    }

    async fn connect_with_local_key(&self, id: &str) -> Result<Client, Failure> {
        let (base, is_local) = self.base()?;
        let credential = match secrets::api_key()? {
            Some(credential) => credential,
            None if let Some(saved) = SavedLogin::read(&base)? => saved.into_token()?,
            // The data dir's key goes to the data dir's server and nowhere else.
            None if is_local => self.local_key(id).await?,
            None if stdin().is_terminal() => {
                Zeroizing::new(rpassword::prompt_password("Access key: ")?)
            }
            None => {
                return Err(format!(
                    "set {API_KEY} or {API_KEY}_FILE to an access key or a bearer token, or run `policy-keys login`"
                )
                .into());
            }
        };
        self.connect_with(Some(&credential))
    }

    fn http_client(&self, base: &Url, headers: HeaderMap) -> Result<reqwest::Client, Failure> {
        let mut builder = outbound::client_for(base)
            .timeout(TIMEOUT)
            .default_headers(headers);
        if let Some(path) = &self.ca_cert {
            let pem = secrets::read_text(path, "--ca-cert")?;
            let authorities = Authorities::read(pem.as_bytes());
            builder = authorities
                .map_err(|cause| format!("--ca-cert: {cause}"))?
                .give_to(builder)?;
        } else if base.scheme() == "http" {
            // Plain HTTP must work on a machine that has no certificate store.
            builder = builder.tls_certs_only([]);
        }
        Ok(builder.build().map_err(|error| with_causes(&error))?)
    }

    /// It is not audited: the key is shown to nobody, and what is done with it is.
    async fn local_key(&self, id: &str) -> Result<Zeroizing<String>, Failure> {
        let service = Storage::sqlite(self.data_dir.clone(), self.providers.clone())
            .offline_service()
            .await?;
        let key = service.replica.snapshot().access_key(id).cloned();
        service.close().await;
        let key = key.ok_or_else(|| {
            format!(
                "the access key '{id}' cannot be read; set {API_KEY}, or see: policy-keys recover"
            )
        })?;
        Ok(Zeroizing::new(key.value.expose().to_owned()))
    }
}

fn web_url(text: &str) -> Option<Url> {
    let url = Url::parse(text.trim().trim_end_matches('/')).ok()?;
    matches!(url.scheme(), "http" | "https").then_some(url)
}

fn headers(credential: &str) -> Result<HeaderMap, Failure> {
    let (name, value) = if looks_like_a_jwt(credential.as_bytes()) {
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
