//! `policy-keys login` and `logout`: the authorization code flow with PKCE, through a redirect to
//! loopback (RFC 8252). The service checks the ID token's signature, as it does for any bearer token.

use std::collections::HashMap;
use std::io::{IsTerminal, Write, stderr, stdin, stdout};
use std::net::Ipv4Addr;
use std::process::{Command, Stdio};
use std::time::Duration;

use clap::Args;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use reqwest::header::CONTENT_TYPE;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use url::{Url, form_urlencoded};
use zeroize::Zeroizing;

use super::whoami;
use crate::api::whoami::SsoView;
use crate::cli::remote::change;
use crate::cli::remote::connection::Remote;
use crate::cli::remote::output::printable;
use crate::cli::remote::saved_login::SavedLogin;
use crate::cli::{Failure, secrets};
use crate::crypto::{random, sha256};
use crate::encoding::base64;
use crate::identity::BearerToken;
use crate::outbound::{self, USER_AGENT, secure_url, with_causes};

const TIME_TO_SIGN_IN: Duration = Duration::from_mins(10);
const TIME_FOR_THE_ISSUER: Duration = Duration::from_secs(30);
const LONGEST_REQUEST: u64 = 64 << 10;
const PAGE: &str = "HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nConnection: close\r\n\r\n\
                    You can close this tab, and go back to the terminal.\n";

/// The query with which the issuer sends the browser back.
type Outcome = HashMap<String, String>;

#[derive(Args)]
pub struct Login {
    /// The port on 127.0.0.1 that the issuer sends the browser back to [default: any free one]
    #[arg(long)]
    port: Option<u16>,

    /// Print the link, and open no browser
    #[arg(long)]
    no_browser: bool,

    /// Do not ask before the first use of an issuer
    #[arg(long, short)]
    yes: bool,

    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
pub struct Logout {
    #[command(flatten)]
    remote: Remote,
}

/// One attempt to sign in.
struct Attempt<'a> {
    sso: &'a SsoView,
    discovery: Value,
    redirect_uri: String,
    state: String,
    nonce: String,
    verifier: Zeroizing<String>,
}

impl Login {
    pub async fn run(self) -> Result<(), Failure> {
        let service = self.remote.url()?;
        let sso: SsoView = self.remote.connect_with(None)?.get(&["sso"]).await?.value;
        self.agree_to(&service, &sso)?;

        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, self.port.unwrap_or(0))).await;
        let listener = listener.map_err(|error| format!("cannot listen on --port: {error}"))?;
        let attempt = Attempt::begin(&sso, format!("http://{}/", listener.local_addr()?)).await?;
        self.open(&attempt.link()?)?;
        let outcome = tokio::time::timeout(TIME_TO_SIGN_IN, wait_for_the_browser(listener)).await;
        let token = attempt
            .finish(&outcome.map_err(|_| "nobody signed in within ten minutes; try again")??)
            .await?;

        let client = self.remote.connect_with(Some(&token))?;
        let caller = client.get(&["whoami"]).await.map_err(|failure| {
            format!("you signed in, but the service gives you no role; ask an Owner for a trust rule: {failure}")
        })?;
        SavedLogin {
            url: service.to_string(),
            sso,
            token,
        }
        .write(&service)?;
        if secrets::api_key()?.is_some() {
            writeln!(
                stderr(),
                "warning: commands use {} for as long as it is set",
                secrets::API_KEY
            )?;
        }
        client.output.show(&caller, whoami::details)
    }

    /// A service could name another application's client id, and so get a token that works there.
    fn agree_to(&self, service: &Url, sso: &SsoView) -> Result<(), Failure> {
        let (issuer, client_id) = (printable(&sso.issuer), printable(&sso.client_id));
        writeln!(stderr(), "Issuer:    {issuer}\nClient id: {client_id}")?;
        let earlier = SavedLogin::read(service).unwrap_or_default();
        let is_known = earlier
            .is_some_and(|it| it.sso.issuer == sso.issuer && it.sso.client_id == sso.client_id);
        let must_ask = !is_known && !self.yes && stdin().is_terminal();
        if must_ask
            && !change::agrees("The service will get your ID token for that client. Sign in?")?
        {
            return Err("you did not sign in".into());
        }
        Ok(())
    }

    fn open(&self, link: &Url) -> Result<(), Failure> {
        writeln!(stderr(), "Sign in at this link:")?;
        if self.remote.output().json {
            writeln!(stderr(), "{link}")?;
        } else {
            writeln!(stdout(), "{link}")?;
        }
        if !self.no_browser {
            let usual = if cfg!(target_os = "macos") {
                "open"
            } else {
                "xdg-open"
            };
            let mut browser = Command::new(std::env::var_os("BROWSER").unwrap_or(usual.into()));
            // Without a browser, the printed link will do.
            browser
                .arg(link.as_str())
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .ok();
        }
        Ok(())
    }
}

impl Logout {
    pub fn run(self) -> Result<(), Failure> {
        let message = if SavedLogin::remove(&self.remote.url()?)? {
            "Signed out."
        } else {
            "You were not signed in."
        };
        self.remote.output().done(message.to_owned())
    }
}

impl<'a> Attempt<'a> {
    async fn begin(sso: &'a SsoView, redirect_uri: String) -> Result<Self, Failure> {
        let issuer = sso.issuer.trim_end_matches('/');
        let url = secure_url(&format!("{issuer}/.well-known/openid-configuration"));
        let discovery =
            ask_the_issuer(url.map_err(|cause| format!("the issuer {cause}"))?, None).await?;
        if discovery["issuer"]
            .as_str()
            .map(|it| it.trim_end_matches('/'))
            != Some(issuer)
        {
            return Err(
                "the issuer's discovery document is missing, or names another issuer".into(),
            );
        }
        let unguessable = || base64::url(random::bytes::<32>());
        Ok(Self {
            sso,
            discovery,
            redirect_uri,
            state: unguessable(),
            nonce: unguessable(),
            verifier: unguessable().into(),
        })
    }

    fn link(&self) -> Result<Url, Failure> {
        let mut link = self.endpoint("authorization_endpoint")?;
        link.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", &self.sso.client_id),
            ("redirect_uri", &self.redirect_uri),
            ("scope", &self.sso.scope),
            ("state", &self.state),
            ("nonce", &self.nonce),
            (
                "code_challenge",
                &base64::url(sha256(self.verifier.as_bytes())),
            ),
            ("code_challenge_method", "S256"),
        ]);
        Ok(link)
    }

    /// Trades the code for an ID token.
    async fn finish(&self, outcome: &Outcome) -> Result<Zeroizing<String>, Failure> {
        if outcome.get("state") != Some(&self.state) {
            return Err(
                "the browser came back with the wrong 'state', so from another sign-in; try again"
                    .into(),
            );
        }
        if outcome
            .get("iss")
            .is_some_and(|it| self.discovery["issuer"] != **it)
        {
            return Err("the browser came back from another issuer; try again".into());
        }
        let Some(code) = outcome.get("code") else {
            return Err(refusal(&serde_json::json!(outcome)));
        };
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("grant_type", "authorization_code")
            .append_pair("code", code)
            .append_pair("client_id", &self.sso.client_id)
            .append_pair("redirect_uri", &self.redirect_uri)
            .append_pair("code_verifier", &self.verifier)
            .finish();
        let response = ask_the_issuer(self.endpoint("token_endpoint")?, Some(form)).await?;
        let text = response["id_token"]
            .as_str()
            .ok_or_else(|| refusal(&response))?;
        let nonce =
            BearerToken::parse(text).and_then(|token| token.claims().get_as::<String>("nonce"));
        if nonce.as_ref() != Some(&self.nonce) {
            return Err(
                "the ID token has the wrong 'nonce', so it is from another sign-in; try again"
                    .into(),
            );
        }
        Ok(text.to_owned().into())
    }

    fn endpoint(&self, name: &str) -> Result<Url, Failure> {
        let url = secure_url(self.discovery[name].as_str().unwrap_or_default());
        Ok(url.map_err(|cause| format!("the issuer's {name} {cause}"))?)
    }
}

fn refusal(response: &Value) -> Failure {
    let parts = ["error", "error_description"]
        .into_iter()
        .filter_map(|name| response[name].as_str());
    let cause = Some(Vec::from_iter(parts).join(": ")).filter(|it| !it.is_empty());
    printable(&format!(
        "the issuer refused the sign-in: {}",
        cause.as_deref().unwrap_or("it sent no ID token")
    ))
    .into()
}

/// Null if the response is not JSON.
async fn ask_the_issuer(url: Url, form: Option<String>) -> Result<Value, Failure> {
    let failed = |error: reqwest::Error| {
        format!(
            "no response from the issuer: {}",
            with_causes(&error.without_url())
        )
    };
    let mut builder = outbound::client_for(&url)
        .user_agent(USER_AGENT)
        .timeout(TIME_FOR_THE_ISSUER);
    if url.scheme() == "http" {
        // Plain HTTP must work on a machine that has no certificate store.
        builder = builder.tls_certs_only([]);
    }
    let client = builder.build().map_err(failed)?;
    let request = match form {
        Some(form) => client
            .post(url)
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
            .body(form),
        None => client.get(url),
    };
    Ok(request
        .send()
        .await
        .map_err(failed)?
        .json()
        .await
        .unwrap_or_default())
}

/// A browser also opens connections that it never uses, and asks for an icon.
async fn wait_for_the_browser(listener: TcpListener) -> std::io::Result<Outcome> {
    let mut connections = FuturesUnordered::new();
    loop {
        tokio::select! {
            accepted = listener.accept() => connections.push(read_outcome(accepted?.0)),
            Some(read) = connections.next() => {
                if let Some(outcome) = read {
                    return Ok(outcome);
                }
            }
        }
    }
}

/// `None` for any request but the redirect.
async fn read_outcome(mut connection: TcpStream) -> Option<Outcome> {
    let mut lines = BufReader::new((&mut connection).take(LONGEST_REQUEST)).lines();
    let request = lines.next_line().await.ok()??;
    // A connection that is closed with bytes unread is reset, and the browser would show an error.
    while !lines.next_line().await.ok()??.is_empty() {}
    let (_, query) = request.split(' ').nth(1)?.split_once('?')?;
    let outcome: Outcome = form_urlencoded::parse(query.as_bytes())
        .into_owned()
        .collect();
    connection.write_all(PAGE.as_bytes()).await.ok();
    (outcome.contains_key("code") || outcome.contains_key("error")).then_some(outcome)
}
