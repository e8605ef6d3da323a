//! `policy-keys serve`.

use std::io::{self, IsTerminal, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use clap::builder::{BoolishValueParser, NonEmptyStringValueParser};
use tokio::net::{TcpSocket, lookup_host};
use tokio::signal::unix::{SignalKind, signal};
use url::Url;

use super::storage::{Purpose, Storage};
use super::{Failure, logging, secrets};
use crate::access::MASTER;
use crate::clock::Clock;
use crate::error::Error;
use crate::http::{Options, Server, tls_config};
use crate::identity::Issuer;
use crate::service::{Config, Service};

#[derive(Args)]
#[command(
    after_help = "Secrets come from the environment, or from a file named by the variable plus \
                  _FILE:
  POLICY_KEYS_SEALING_KEY  32 bytes in base64 or hex; with SQLite, generated if unset
  POLICY_KEYS_MASTER_KEY   the first value of the master key; generated if unset"
)]
pub struct Serve {
    /// The address to bind
    #[arg(
        long,
        env = "POLICY_KEYS_LISTEN",
        default_value = "127.0.0.1:8080",
        value_name = "HOST:PORT"
    )]
    listen: String,
    #[command(flatten)]
    storage: Storage,
    /// The base of issuers and jwks_uri [default: from --listen]
    #[arg(long, env = "POLICY_KEYS_PUBLIC_URL", value_name = "URL")]
    public_url: Option<String>,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(
        long,
        env = "POLICY_KEYS_TLS_CERT",
        value_name = "FILE",
        requires = "tls_key"
    )]
    tls_cert: Option<PathBuf>,
    /// The PEM private key of --tls-cert
    #[arg(
        long,
        env = "POLICY_KEYS_TLS_KEY",
        hide_env_values = true,
        value_name = "FILE",
        requires = "tls_cert"
    )]
    tls_key: Option<PathBuf>,
    /// How long credentials keep working without contact with the database
    #[arg(
        long,
        env = "POLICY_KEYS_MAX_STALENESS",
        default_value_t = 900,
        value_name = "SECONDS",
        value_parser = clap::value_parser!(u64).range(1..)
    )]
    max_staleness: u64,
    /// Take roles from this issuer's bearer tokens
    #[arg(
        long,
        env = "POLICY_KEYS_OIDC_ISSUER",
        value_name = "URL",
        requires = "oidc_audience"
    )]
    oidc_issuer: Option<String>,
    /// The audience that those tokens must have
    #[arg(
        long,
        env = "POLICY_KEYS_OIDC_AUDIENCE",
        value_name = "AUDIENCE",
        requires = "oidc_issuer",
        value_parser = NonEmptyStringValueParser::new()
    )]
    oidc_audience: Option<String>,
    /// Leave roles as the only way in
    #[arg(long, env = "POLICY_KEYS_DISABLE_API_KEYS", value_parser = BoolishValueParser::new())]
    disable_api_keys: bool,
    /// error, warn, info, or debug, which logs every request
    #[arg(
        long,
        env = "POLICY_KEYS_LOG_LEVEL",
        default_value = "info",
        value_name = "LEVEL"
    )]
    log_level: tracing::Level,
}

impl Serve {
    pub async fn run(self) -> Result<(), Failure> {
        logging::start(self.log_level);
        raise_open_file_limit();
        // Whatever can be wrong with the flags is found before anything is written.
        let issuer = self.issuer()?;
        let options = self.options()?;
        let listener = self.bind().await?;
        let address = listener.local_addr()?;
        let public_url = self.public_url(address)?;
        if options.tls.is_none() && !address.ip().is_loopback() {
            tracing::warn!(
                %address,
                "listening beyond loopback without TLS; set --tls-cert and --tls-key unless a \
                 proxy in front provides it"
            );
        }

        let store = self.storage.open(Purpose::Serve).await?;
        let clock = Clock::system();
        let engine = store.database().engine_name();
        let is_first_start = Service::first_start(&store, &clock, || {
            secrets::master_key().map_err(|failure| Error::invalid(failure.to_string()))
        })
        .await?;
        let config = Config {
            public_url: public_url.clone(),
            max_staleness: Duration::from_secs(self.max_staleness),
            issuer,
            api_keys_disabled: self.disable_api_keys,
            ..Config::default()
        };
        let service = Arc::new(Service::load(store, clock, config).await?);
        let server = Server::new(service.clone(), listener, options, stop_signal()?)?;

        let dir = self.storage.local_dir();
        // A full disk must not keep the keys that are already stored from being served.
        if let Some(Err(error)) = dir
            .as_ref()
            .map(|dir| dir.set_server_url(&self.local_url(address, &public_url)))
        {
            tracing::warn!(%error, "commands beside the data dir will need --url");
        }
        tracing::info!(
            url = public_url,
            %address,
            engine,
            first_start = is_first_start,
            version = env!("CARGO_PKG_VERSION"),
            "listening"
        );
        self.greet(&service, is_first_start);

        let stopped = server.run().await;
        if let Some(dir) = dir {
            dir.clear_server_url();
        }
        tracing::info!("stopped");
        Ok(stopped?)
    }

    fn issuer(&self) -> Result<Option<Issuer>, Failure> {
        match (&self.oidc_issuer, &self.oidc_audience) {
            (Some(url), Some(audience)) => Ok(Some(Issuer::new(url, audience)?)),
            _ if self.disable_api_keys => Err("--disable-api-keys without --oidc-issuer and \
                                               --oidc-audience would leave no way in"
                .into()),
            _ => Ok(None),
        }
    }

    fn options(&self) -> Result<Options, Failure> {
        let tls = match self.tls_cert.as_ref().zip(self.tls_key.as_ref()) {
            Some((chain, key)) => Some(tls_config(
                &secrets::read_text(chain, "--tls-cert")?,
                &secrets::read_text(key, "--tls-key")?,
            )?),
            None => None,
        };
        Ok(Options { tls, workers: None })
    }

    async fn bind(&self) -> Result<TcpListener, Failure> {
        let bind = async {
            let address = lookup_host(&self.listen)
                .await?
                .min_by_key(SocketAddr::is_ipv6)
                .ok_or(io::ErrorKind::AddrNotAvailable)?;
            let socket = if address.is_ipv4() {
                TcpSocket::new_v4()
            } else {
                TcpSocket::new_v6()
            }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(4096)?.into_std()
        };
        Ok(bind.await.map_err(|error| {
            format!(
                "cannot listen on {}: {error}; choose another --listen, such as 127.0.0.1:8081",
                self.listen
            )
        })?)
    }

    /// Never taken from a request: a forged Host header must not be able to change an issuer.
    fn public_url(&self, address: SocketAddr) -> Result<String, Failure> {
        let Some(given) = &self.public_url else {
            if address.ip().is_unspecified() {
                return Err(
                    "--public-url is required with a wildcard --listen: it becomes part of every \
                     issuer"
                        .into(),
                );
            }
            let host = self
                .listen
                .rsplit_once(':')
                .map_or(self.listen.as_str(), |(host, _)| host);
            return Ok(format!(
                "{}://{host}:{}",
                if self.tls_cert.is_some() {
                    "https"
                } else {
                    "http"
                },
                address.port()
            ));
        };
        let is_plain = |url: Url| {
            url.username().is_empty()
                && url.password().is_none()
                && url.query().is_none()
                && url.fragment().is_none()
        };
        let given = given.trim();
        let is_web = given.starts_with("http://") || given.starts_with("https://");
        if !is_web
            || !given.bytes().all(|byte| byte.is_ascii_graphic())
            || !Url::parse(given).is_ok_and(is_plain)
        {
            let cause = "--public-url must be an http or https URL without a user, query or \
                         fragment, such as https://keys.example.com";
            return Err(cause.into());
        }
        Ok(given.trim_end_matches('/').to_owned())
    }

    /// For commands on this machine. With TLS it must be a name that the certificate has.
    fn local_url(&self, mut address: SocketAddr, public_url: &str) -> String {
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        if self.tls_cert.is_some() {
            public_url.to_owned()
        } else {
            format!("http://{address}")
        }
    }

    fn greet(&self, service: &Service, is_first_start: bool) {
        let url = service.public_url();
        let program = std::env::args()
            .next()
            .unwrap_or_else(|| "policy-keys".to_owned());
        let flags = match self.storage.local_dir() {
            Some(_) if self.storage.data_dir.as_os_str() != "./data" => {
                format!(" --data-dir '{}'", self.storage.data_dir.display())
            }
            Some(_) => String::new(),
            None => " --database-url …".to_owned(),
        };
        let recover = format!("{program} recover{flags}");
        let trial = match self.storage.local_dir() {
            Some(_) => format!("{program} sign --claim sub=ada{flags}"),
            None => format!("curl {url}/.well-known/jwks.json"),
        };
        if !io::stdout().is_terminal() {
            return tracing::info!(
                console = format!("{url}/console/"),
                access_key = format!("run: {recover}"),
                "try" = trial,
                "ready"
            );
        }
        let snapshot = service.snapshot();
        let master_key = match snapshot.access_key(MASTER).filter(|_| is_first_start) {
            Some(key) => format!(
                "{}\n              (to see it again: {recover})",
                key.value.expose()
            ),
            None => format!("run: {recover}"),
        };
        writeln!(
            io::stdout(),
            "\n  policy-keys is running at {url}\n\n  Console     {url}/console/\n  Master key  \
             {master_key}\n  Try         {trial}\n"
        )
        .ok();
    }
}

fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    // A write past a file-size limit should fail like one to a full disk, not kill the process.
    drop(signal(SignalKind::from_raw(
        rustix::process::Signal::XFSZ.as_raw(),
    ))?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping: finishing the requests in flight");
    })
}

/// The usual soft limit of 1,024 is fewer connections than one busy client opens.
fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: limit.maximum,
            ..limit
        },
    )
    .ok();
}
