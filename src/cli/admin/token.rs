//! `policy-keys sign` and `policy-keys verify`. Claims pass through as text, so large numbers stay
//! exact.

use std::io::{Write, stderr, stdout};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use serde_json::Number;
use serde_json::value::RawValue;

use super::connection::Remote;
use super::input;
use super::output::{optional, printable};
use crate::api::token::{KeyHeader, SignRequest, Signed, Verdict, VerifyRequest};
use crate::cli::Failure;
use crate::crypto::jws::looks_like_a_jwt;
use crate::encoding::json::{ObjectWriter, RawObject, unescape_loosely};
use crate::encoding::text;
use crate::keyset::KeysetName;
use crate::service::DEFAULT;

#[derive(Args)]
pub struct Sign {
    #[arg(default_value = DEFAULT)]
    keyset: String,
    /// One claim whose value is a string, or for exp, nbf and iat a number; repeat it for more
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
    /// Put this of the signing key into the token's header; repeat it for more
    #[arg(long = "key-header", value_name = "NAME", value_parser = input::choice::<KeyHeader>())]
    key_headers: Option<Vec<KeyHeader>>,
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
        let request = SignRequest {
            claims: Some(self.all_claims()?),
            expires_in: self.expires_in.map(|seconds| seconds as f64),
            header: None,
            key_headers: self
                .key_headers
                .map(|all| all.iter().map(KeyHeader::to_string).collect()),
            payload: None,
        };
        let client = self.remote.connect().await?;
        let signed = client
            .post::<Signed>(&["keysets", &self.keyset, "sign"], &request)
            .await?;
        client
            .output
            .show(&signed, |signed| printable(&signed.token))
    }

    fn all_claims(&self) -> Result<Box<RawValue>, Failure> {
        let given = match &self.claims_file {
            Some(path) => text::decode(&input::file(path)?, None)?.into_owned(),
            None => self.claims.as_deref().unwrap_or("{}").to_owned(),
        };
        let members = RawObject::parse(&given).map_err(|error| error.within("the claims"))?;
        let mut claims = ObjectWriter::with_capacity(given.len());
        for (name, value) in members.iter() {
            claims.member(name, value);
        }
        for (name, value) in &self.string_claims {
            let is_a_date = ["exp", "nbf", "iat"].contains(&name.as_str());
            match value.trim().parse::<Number>() {
                Ok(seconds) if is_a_date => claims.member(name, &seconds),
                _ => claims.member(name, value),
            }
        }
        Ok(serde_json::from_slice(&claims.finish())?)
    }
}

impl Verify {
    pub async fn run(self) -> Result<ExitCode, Failure> {
        let keyset = &self.keyset;
        if looks_like_a_jwt(keyset.as_bytes()) && KeysetName::parse(keyset).is_none() {
            return Err(
                "give the token on standard input or with --token-file: other users can see \
                 arguments"
                    .into(),
            );
        }
        let request = VerifyRequest {
            token: bare_token(&input::secret(self.token_file.as_deref(), "Token")?),
            audience: self.audience,
            issuer: self.issuer,
        };
        let client = self.remote.connect().await?;
        let answer = client
            .post::<Verdict>(&["keysets", keyset, "verify"], &request)
            .await?;
        let verdict = answer.value;
        if client.output.json {
            writeln!(stdout(), "{}", answer.json)?;
        } else if let Some(claims) = verdict.claims {
            writeln!(stdout(), "{claims}")?;
        } else if let Some(payload) = verdict.payload {
            writeln!(stdout(), "{}", serde_json::to_string(&payload)?)?;
        } else {
            writeln!(
                stderr(),
                "not valid for the keyset {keyset}: {}",
                optional(verdict.reason)
            )?;
        }
        Ok(if verdict.valid {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }
}

/// A token as it is copied from a header, a script or a mail: with a scheme, quotes or line breaks.
fn bare_token(pasted: &str) -> String {
    let mut token = text::trim_pasted(pasted.trim_end().trim_end_matches([',', ';']));
    for word in ["Authorization:", "Bearer "] {
        if let Some((start, rest)) = token.split_at_checked(word.len())
            && start.eq_ignore_ascii_case(word)
        {
            token = text::trim_pasted(rest);
        }
    }
    unescape_loosely(token).replace(text::is_blank, "")
}

fn name_and_text(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("write it as NAME=TEXT, such as sub=ada")
}
