//! `policy-keys sign` and `policy-keys verify`. Claims pass through as text, so large numbers stay
//! exact.

use std::io::{Write, stderr, stdout};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use serde_json::Number;
use serde_json::value::RawValue;

use super::input;
use crate::api::envelope::List;
use crate::api::token::{BatchRequest, KeyHeader, SignRequest, Signed, Verdict, VerifyRequest};
use crate::cli::Failure;
use crate::cli::remote::client::Refusal;
use crate::cli::remote::connection::Remote;
use crate::cli::remote::output::printable;
use crate::cli::remote::table::optional;
use crate::crypto::claims::Reason;
use crate::encoding::json::{ObjectWriter, RawObject};
use crate::encoding::{base64, text};
use crate::error::Code;
use crate::service::DEFAULT;

const ANOTHER_KEYSET: &str = "if it is another keyset's, `policy-keys inspect` finds that one";

#[derive(Args)]
pub struct Sign {
    /// The keyset whose active key signs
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
    /// Sign a token for each line of this file, which holds its claims as a JSON object
    #[arg(long, value_name = "FILE", conflicts_with_all = ["claims", "claims_file"])]
    batch: Option<PathBuf>,
    /// Sign the bytes of this file as they are, instead of claims
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["string_claims", "claims", "claims_file", "batch", "expires_in"])]
    payload_file: Option<PathBuf>,
    /// Sign the `header.payload` in this file, or in standard input for -, exactly as it is
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["string_claims", "claims", "claims_file", "batch", "expires_in"])]
    #[arg(conflicts_with_all = ["payload_file", "header", "key_headers"])]
    signing_input_file: Option<PathBuf>,

    /// More fields for the token's header, as a JSON object
    #[arg(long, value_name = "JSON")]
    header: Option<String>,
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
    /// The keyset whose keys are trusted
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
    /// Require this `typ`, such as at+jwt
    #[arg(long = "type", value_name = "TYPE")]
    typ: Option<String>,
    /// Refuse a token that has no `exp`
    #[arg(long)]
    require_exp: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Sign {
    pub async fn run(self) -> Result<(), Failure> {
        if let Some(path) = &self.batch {
            return self.sign_batch(&read_text(path)?).await;
        }
        let request = match (
            &self.signing_input_file,
            &self.payload_file,
            &self.claims_file,
        ) {
            (Some(path), ..) => SignRequest {
                signing_input: Some(read_text(path)?.trim().to_owned()),
                ..SignRequest::default()
            },
            (None, Some(path), _) => SignRequest {
                claims: None,
                payload: Some(base64::url(input::file(path)?)),
                ..self.request("{}")?
            },
            (None, None, Some(path)) => self.request(&read_text(path)?)?,
            (None, None, None) => self.request(self.claims.as_deref().unwrap_or("{}"))?,
        };
        let client = self.remote.connect().await?;
        let signed = client
            .post::<Signed>(&["keysets", &self.keyset, "sign"], &request)
            .await?;
        client
            .output
            .show(&signed, |signed| printable(&signed.token))
    }

    /// Prints one token a line, in the order of `lines`.
    async fn sign_batch(&self, lines: &str) -> Result<(), Failure> {
        let mut items = Vec::new();
        for (index, line) in lines.lines().enumerate() {
            if !line.chars().all(text::is_blank) {
                let request = self.request(line);
                let request = request.map_err(|cause| format!("line {}: {cause}", index + 1))?;
                items.push(serde_json::value::to_raw_value(&request)?);
            }
        }
        let client = self.remote.connect().await?;
        let path = ["keysets", &self.keyset, "signBatch"];
        let all = client
            .post::<List<Signed>>(&path, &BatchRequest { items })
            .await?;
        client.output.show(&all, |all| {
            let tokens: Vec<_> = all.value.iter().map(|it| printable(&it.token)).collect();
            tokens.join("\n")
        })
    }

    fn request(&self, claims: &str) -> Result<SignRequest, Failure> {
        let key_headers = self.key_headers.as_ref();
        Ok(SignRequest {
            claims: Some(self.all_claims(claims)?),
            expires_in: self.expires_in.map(|seconds| seconds as f64),
            header: input::header(self.header.as_deref())?,
            key_headers: key_headers.map(|all| all.iter().map(KeyHeader::to_string).collect()),
            ..SignRequest::default()
        })
    }

    /// `given`, and then those of `--claim`.
    fn all_claims(&self, given: &str) -> Result<Box<RawValue>, Failure> {
        let members = RawObject::parse(given).map_err(|error| error.within("the claims"))?;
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
        input::refuse_token_as_argument(keyset)?;
        let request = VerifyRequest {
            token: input::token(self.token_file.as_deref())?,
            audience: self.audience,
            issuer: self.issuer,
            r#type: self.typ,
            require_exp: self.require_exp.then_some(true),
        };
        let client = self.remote.connect().await?;
        let answer = client
            .post::<Verdict>(&["keysets", keyset, "verify"], &request)
            .await;
        let of_the_keyset = [Code::KeysetNotFound, Code::WrongUse, Code::Forbidden];
        if let Err(failure) = &answer
            && of_the_keyset
                .iter()
                .any(|code| Refusal::has_code(failure, *code))
        {
            writeln!(
                stderr(),
                "The token was tried on the keyset {keyset}; {ANOTHER_KEYSET}."
            )?;
        }
        let answer = answer?;
        let verdict = answer.value;
        if client.output.json {
            writeln!(stdout(), "{}", answer.json)?;
        } else if let Some(claims) = verdict.claims {
            writeln!(stdout(), "{claims}")?;
        } else if let Some(payload) = verdict.payload {
            writeln!(stdout(), "{}", serde_json::to_string(&payload)?)?;
        } else {
            let hint = match verdict.reason {
                Some(Reason::UnknownKey) => ANOTHER_KEYSET,
                _ => "`policy-keys inspect` says more",
            };
            writeln!(
                stderr(),
                "not valid for the keyset {keyset}: {}; {hint}",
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

fn read_text(path: &Path) -> Result<String, Failure> {
    Ok(text::decode(&input::file(path)?, None)?.into_owned())
}

fn name_and_text(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("write it as NAME=TEXT, such as sub=ada")
}
