//! `policy-keys sign` and `policy-keys verify`. Claims pass through as text, so large numbers stay exact.

use std::io::{Write, stderr, stdout};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use reqwest::Method;
use serde_json::json;
use serde_json::value::RawValue;

use super::client::Remote;
use super::input;
use super::output::text;
use crate::cli::Failure;
use crate::encoding::json::{self, ObjectWriter, RawObject};
use crate::service::DEFAULT;

#[derive(Args)]
pub struct Sign {
    #[arg(default_value = DEFAULT)]
    keyset: String,
    /// One claim whose value is a string; repeat it for more
    #[arg(long = "claim", value_name = "NAME=TEXT", value_parser = name_and_text)]
    string_claims: Vec<(String, String)>,
    /// Claims as a JSON object
    #[arg(long, value_name = "JSON")]
    claims: Option<String>,
    /// A file with the claims as a JSON object, or - for standard input
    #[arg(long, value_name = "FILE", conflicts_with = "claims")]
    claims_file: Option<PathBuf>,
    /// The token's lifetime, such as 5m [default: 1h, or the keyset's limit if lower]
    #[arg(long, value_name = "SPAN", value_parser = input::lifetime)]
    expires_in: Option<i64>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
pub struct Verify {
    #[arg(default_value = DEFAULT)]
    keyset: String,
    /// Read the token from this file instead of a prompt or standard input
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Require this `aud`
    #[arg(long)]
    audience: Option<String>,
    /// Require this `iss`
    #[arg(long)]
    issuer: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Sign {
    pub async fn run(self) -> Result<(), Failure> {
        let given = match &self.claims_file {
            Some(path) => crate::encoding::text::decode(&input::file(path)?, None)?.into_owned(),
            None => self.claims.unwrap_or("{}".to_owned()),
        };
        let mut claims = ObjectWriter::with_capacity(given.len());
        RawObject::parse(&given)
            .map_err(|error| error.within("the claims"))?
            .iter()
            .for_each(|(name, value)| claims.member(name, value));
        self.string_claims
            .iter()
            .for_each(|(name, value)| claims.member(name, value));

        let mut body = ObjectWriter::with_capacity(given.len());
        body.member(
            "claims",
            serde_json::from_slice::<&RawValue>(&claims.finish())?,
        );
        body.member("expiresIn", &self.expires_in);
        let client = self.remote.connect().await?;
        let signed = client
            .json_of(
                client
                    .request(Method::POST, &["keysets", &self.keyset, "sign"])
                    .body(body.finish()),
            )
            .await?;
        client.output.show(&signed, |signed| text(&signed["token"]))
    }
}

impl Verify {
    pub async fn run(self) -> Result<ExitCode, Failure> {
        if input::is_jwt(&self.keyset) {
            return Err("give the token on standard input or with --token-file: other users can see arguments".into());
        }
        let body = json!({ "token": *input::secret(self.token_file.as_deref(), "Token")?, "audience": self.audience, "issuer": self.issuer });
        let client = self.remote.connect().await?;
        let answer = client
            .text_of(
                client
                    .request(Method::POST, &["keysets", &self.keyset, "verify"])
                    .body(json::to_vec(&body)),
            )
            .await?;
        let verdict = RawObject::parse(&answer)?;
        match verdict.get("claims").or(verdict.get("payload")) {
            _ if client.output.json => writeln!(stdout(), "{answer}")?,
            Some(content) => writeln!(stdout(), "{content}")?,
            None => writeln!(
                stderr(),
                "not valid for the keyset {}: {}",
                self.keyset,
                text(&verdict.typed("reason", "a string")?.unwrap_or_default())
            )?,
        }
        Ok(if verdict.typed("valid", "true or false")? == Some(true) {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }
}

fn name_and_text(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("write it as NAME=TEXT, such as sub=ada")
}
