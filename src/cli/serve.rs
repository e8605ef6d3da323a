//! `policy-keys serve`.

use std::convert::Infallible;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::builder::{
    BoolishValueParser, NonEmptyStringValueParser, StringValueParser, TypedValueParser,
};
use clap::{Args, value_parser};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::timeout;

use super::environment::{self, Trimmed};
use super::listen::Listening;
use super::storage::{Purpose, Storage};
use super::{Failure, secrets};
use crate::access::MASTER;
use crate::clock::Clock;
use crate::error::Error;
use crate::http::{Options, Server, TlsFiles};
use crate::identity::JwksTokens;
use crate::identity::Sso;
use crate::service::Caller;
use crate::service::{
    AuthSettings, Config, Oidc, ReplicaSettings, Service, SigningLog, first_start,
};

const CHECK_TLS_FILES_EVERY: Duration = Duration::from_secs(3);

#[derive(Args)]
#[command(
    after_help = "Secrets come from the environment, or from a file named by the variable plus \
                  _FILE:
  POLICY_KEYS_SEALING_KEY  32 bytes in base64 or hex, or wrapped; with SQLite, generated if unset
  POLICY_KEYS_MASTER_KEY   the first value of the master key; generated if unset"
)]
pub struct Serve {
    /// The address to bind: HOST:PORT, PORT for loopback, or :PORT for every address
    #[arg(long, env = "POLICY_KEYS_LISTEN", value_name = "HOST:PORT")]
    #[arg(default_value = "127.0.0.1:8080", value_parser = Trimmed(StringValueParser::new()))]
    listen: String,
    #[command(flatten)]
    storage: Storage,
    /// The base of issuers and jwks_uri [default: from --listen]
    #[arg(long, env = "POLICY_KEYS_PUBLIC_URL", value_name = "URL")]
    #[arg(value_parser = Trimmed(StringValueParser::new()))]
    public_url: Option<String>,
    /// Serve HTTPS with this certificate chain; it is read again when it changes
    #[arg(long, env = "POLICY_KEYS_TLS_CERT", value_name = "FILE")]
    #[arg(requires = "tls_key", value_parser = environment::path())]
    tls_cert: Option<PathBuf>,
    /// The private key of --tls-cert, without a password
    #[arg(long, env = "POLICY_KEYS_TLS_KEY", value_name = "FILE")]
    #[arg(hide_env_values = true, requires = "tls_cert", value_parser = environment::path())]
    tls_key: Option<PathBuf>,
    /// How long credentials keep working without contact with the database
    #[arg(long, env = "POLICY_KEYS_MAX_STALENESS", value_name = "SECONDS")]
    #[arg(default_value_t = 900, value_parser = Trimmed(value_parser!(u64).range(1..)))]
    max_staleness: u64,
    /// Take roles from this issuer's bearer tokens
    #[arg(long, env = "POLICY_KEYS_OIDC_ISSUER", value_name = "URL")]
    #[arg(requires = "oidc_audience", value_parser = Trimmed(StringValueParser::new()))]
    oidc_issuer: Option<String>,
    /// The audience that those tokens must have
    #[arg(long, env = "POLICY_KEYS_OIDC_AUDIENCE", value_name = "AUDIENCE")]
    #[arg(requires = "oidc_issuer", value_parser = Trimmed(NonEmptyStringValueParser::new()))]
    oidc_audience: Option<String>,
    /// Send the token in FILE with each fetch of an issuer's URL; repeat it for more
    #[arg(
        long = "jwks-token",
        env = "POLICY_KEYS_JWKS_TOKEN",
        value_name = "URL=FILE",
        hide_env_values = true
    )]
    jwks_tokens: Vec<String>,

    /// Let people sign in at this OpenID Connect issuer; trust rules give them their roles
    #[arg(long, env = "POLICY_KEYS_SSO_ISSUER", value_name = "URL")]
    #[arg(requires = "sso_client_id", value_parser = Trimmed(StringValueParser::new()))]
    sso_issuer: Option<String>,

    /// The id of the public client that the console and `login` are at that issuer
    #[arg(long, env = "POLICY_KEYS_SSO_CLIENT_ID", value_name = "ID")]
    #[arg(requires = "sso_issuer", value_parser = Trimmed(NonEmptyStringValueParser::new()))]
    sso_client_id: Option<String>,

    /// The scope that they ask for
    #[arg(
        long,
        env = "POLICY_KEYS_SSO_SCOPE",
        value_name = "SCOPE",
        default_value = "openid profile email"
    )]
    sso_scope: String,

    /// Make no access key unasked, show a key's value only once, and refuse a slip in a credential
    #[arg(long, env = "POLICY_KEYS_HARDENED")]
    #[arg(value_parser = Trimmed(BoolishValueParser::new()))]
    hardened: bool,

    /// Leave trust rules and roles as the only ways in
    #[arg(long, env = "POLICY_KEYS_DISABLE_API_KEYS")]
    #[arg(value_parser = Trimmed(BoolishValueParser::new()))]
    disable_api_keys: bool,
    /// Append a line for each token that is signed; - is standard output
    #[arg(long, env = "POLICY_KEYS_SIGNING_LOG", value_name = "FILE")]
    #[arg(value_parser = environment::path())]
    signing_log: Option<PathBuf>,
    /// error, warn, info, or debug, which logs every request
    #[arg(long, env = "POLICY_KEYS_LOG_LEVEL", value_name = "LEVEL")]
    #[arg(default_value = "info", value_parser = log_level())]
    pub log_level: tracing::Level,
}

impl Serve {
    /// Serves until SIGTERM or SIGINT.
    pub async fn run(self) -> Result<(), Failure> {
        // First of all, since without a handler it would end a start that is still under way.
        let hang_up = signal(SignalKind::hangup())?;
        raise_open_file_limit();

        // Whatever can be wrong with the flags is found before anything is written.
        let oidc = self.oidc()?;
        if self.disable_api_keys && oidc.is_none() {
            self.require_a_trust_rule().await?;
        }
        let sso = self.sso_issuer.as_ref().zip(self.sso_client_id.as_ref());
        let sso = sso
            .map(|(issuer, client_id)| Sso::new(issuer, client_id, &self.sso_scope))
            .transpose()?;
        let jwks_tokens = JwksTokens::parse(&self.jwks_tokens)?;
        jwks_tokens.warn_of_unusable_files().await;
        let tls = self.tls()?;
        let listening = Listening::bind(&self.listen).await?;
        let address = listening.address;
        let public_url = listening.public_url(self.public_url.as_deref(), tls.is_some())?;
        if tls.is_none() && !address.ip().is_loopback() {
            tracing::warn!(
                %address,
                "listening beyond loopback without TLS; set --tls-cert and --tls-key unless a \
                 proxy in front provides it"
            );
        }

        let config = Config {
            replica: ReplicaSettings {
                public_url: public_url.clone(),
                max_staleness: Duration::from_secs(self.max_staleness),
                ..ReplicaSettings::default()
            },
            auth: AuthSettings {
                oidc,
                api_keys_disabled: self.disable_api_keys,
                jwks_tokens,
                is_hardened: self.hardened,
                sso,
            },
            providers: self.storage.providers()?,
            signing_log: self.open_signing_log()?,
        };
        let store = self.storage.open(Purpose::Serve).await?;
        let engine = store.database().engine_name();
        let clock = Clock::system();
        let master_key =
            || secrets::master_key().map_err(|failure| Error::invalid(failure.to_string()));
        let is_first_start = first_start(&store, &clock, self.hardened, master_key).await?;
        let service = Arc::new(Service::load(store, clock, config).await?);

        if self.hardened {
            let admin = service.admin(Caller::internal("system").into());
            let count = admin.count_unlimited_signers()?;
            tracing::info!(
                count,
                "hardened: this many access keys and trust rules sign without limits"
            );
        }

        // With TLS, commands need a name that the certificate has.
        let local_url = if tls.is_some() {
            public_url.clone()
        } else {
            listening.local_url()
        };
        let options = Options {
            tls: tls.clone(),
            workers: None,
        };
        let server = Server::new(service.clone(), listening.listener, options, stop_signal()?)?;
        let dir = self.storage.local_dir();
        // A full disk must not keep the keys that are already stored from being served.
        if let Some(Err(error)) = dir.as_ref().map(|dir| dir.set_server_url(&local_url)) {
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

        let stopped = tokio::select! {
            stopped = server.run() => stopped,
            never = keep_reloading(tls.as_deref(), &service, hang_up) => match never {},
        };
        if let Some(dir) = dir {
            dir.clear_server_url();
        }
        tracing::info!("stopped");
        Ok(stopped?)
    }

    fn oidc(&self) -> Result<Option<Oidc>, Failure> {
        match (&self.oidc_issuer, &self.oidc_audience) {
            (Some(url), Some(audience)) => Ok(Some(Oidc::new(url, audience)?)),
            _ => Ok(None),
        }
    }

    async fn require_a_trust_rule(&self) -> Result<(), Failure> {
        let no_way_in = "--disable-api-keys without --oidc-issuer or a trust rule would leave no \
                         way in";
        let remedy = "start without it, and add a rule first";
        if self
            .storage
            .local_dir()
            .is_some_and(|dir| !dir.has_database())
        {
            return Err(format!("{no_way_in}; {remedy}").into());
        }
        let service = self.storage.offline_service().await;
        let service = service.map_err(|failure| format!("{no_way_in}, and {failure}"))?;
        let has_a_rule = service
            .replica
            .snapshot()
            .trust_rules
            .rules()
            .next()
            .is_some();
        service.close().await;
        if has_a_rule {
            Ok(())
        } else {
            Err(format!("{no_way_in}; {remedy}").into())
        }
    }

    fn open_signing_log(&self) -> Result<Option<SigningLog>, Failure> {
        let log = self.signing_log.clone().map(SigningLog::open).transpose();
        Ok(log.map_err(|error| format!("cannot open the file that --signing-log names: {error}"))?)
    }

    fn tls(&self) -> Result<Option<Arc<TlsFiles>>, Failure> {
        let Some((certificate, key)) = self.tls_cert.clone().zip(self.tls_key.clone()) else {
            return Ok(None);
        };
        Ok(Some(Arc::new(TlsFiles::read(certificate, key)?)))
    }

    fn greet(&self, service: &Service, is_first_start: bool) {
        let url = service.replica.public_url();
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
        let snapshot = service.replica.snapshot();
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

fn log_level() -> impl TypedValueParser<Value = tracing::Level> {
    Trimmed(StringValueParser::new()).try_map(|level| level.parse::<tracing::Level>())
}

/// Opens the files again on SIGHUP. The TLS files are also read now and then, in case nobody sends
/// one.
async fn keep_reloading(
    tls: Option<&TlsFiles>,
    service: &Service,
    mut hang_up: Signal,
) -> Infallible {
    loop {
        if timeout(CHECK_TLS_FILES_EVERY, hang_up.recv()).await.is_ok() {
            service.tokens.reopen_signing_log();
            tracing::info!("got SIGHUP: opening the TLS files and the signing log again, if any");
        }
        if let Some(tls) = tls {
            tls.reload();
        }
    }
}

fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // A write past a file-size limit should fail like one to a full disk, not kill the process.
    let _handled = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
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
