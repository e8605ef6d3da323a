//! `policy-keys health`, for a container that has no HTTP client.

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use clap::builder::StringValueParser;
use url::Url;

use super::Failure;
use super::environment::{self, Trimmed};
use crate::outbound::{self, with_causes};

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Args)]
pub struct Health {
    /// The server's own --listen
    #[arg(long, env = "POLICY_KEYS_LISTEN", value_name = "HOST:PORT")]
    #[arg(default_value = "127.0.0.1:8080", value_parser = Trimmed(StringValueParser::new()))]
    listen: String,
    /// The server's own --tls-cert, if it has one
    #[arg(long, env = "POLICY_KEYS_TLS_CERT", value_name = "FILE")]
    #[arg(value_parser = environment::path())]
    tls_cert: Option<PathBuf>,
    /// Ask /healthz, which passes without the database, instead of /readyz
    #[arg(long)]
    live: bool,
}

impl Health {
    pub async fn run(self) -> Result<(), Failure> {
        let url = self.url()?;
        // The certificate is for the public name. Nothing secret is sent, and only a status is
        // read.
        let client = outbound::client_for(&url)
            .no_proxy()
            .tls_certs_only([])
            .tls_danger_accept_invalid_certs(true)
            .timeout(TIMEOUT)
            .build()?;
        let answer = client.get(url).send().await;
        match answer.and_then(reqwest::Response::error_for_status) {
            Ok(_) => Ok(writeln!(stdout(), "ok")?),
            Err(error) => Err(with_causes(&error).into()),
        }
    }

    fn url(&self) -> Result<Url, Failure> {
        let (host, port) = self.listen.rsplit_once(':').unwrap_or(("", &self.listen));
        let host = match host {
            "" | "0.0.0.0" => "127.0.0.1",
            "[::]" => "[::1]",
            named => named,
        };
        let scheme = self.tls_cert.as_ref().map_or("http", |_| "https");
        let probe = if self.live { "healthz" } else { "readyz" };
        Url::parse(&format!("{scheme}://{host}:{port}/{probe}"))
            .map_err(|_| "--listen must be HOST:PORT, PORT or :PORT".into())
    }
}
