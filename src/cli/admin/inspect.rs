//! `policy-keys inspect`: what a token says, whose it is, and why it is or is not valid.

use std::io::stdout;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use serde::Serialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::input;
use crate::api::key::KeyView;
use crate::api::keyset::KeysetView;
use crate::api::token::{Verdict, VerifyRequest};
use crate::cli::Failure;
use crate::cli::remote::client::{Client, Refusal};
use crate::cli::remote::connection::Remote;
use crate::cli::remote::output::{Received, printable};
use crate::cli::remote::table::{details, optional};
use crate::cli::terminal::{BAD, GOOD, paint};
use crate::crypto::Use;
use crate::crypto::claims::Reason;
use crate::encoding::{base64, date};
use crate::error::Code;
use crate::keyset::Status;
use crate::service::DEFAULT;

const PARTS_OF_A_JWS: usize = 3;
const PARTS_OF_A_JWE: usize = 5;

#[derive(Args)]
#[command(after_help = "Exit code: 0 if the token is valid, and else 1.")]
pub struct Inspect {
    /// Judge it by this keyset [default: the one that holds its key]
    keyset: Option<String>,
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

/// What a token says of itself. None of it is true until it is verified.
struct Decoded {
    header: Value,
    /// As it was written, so that large numbers stay exact.
    claims: Option<Box<RawValue>>,
    is_encrypted: bool,
}

/// What the command found out.
#[derive(Serialize)]
struct Finding {
    valid: bool,
    explanation: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<Reason>,
    #[serde(skip_serializing_if = "Option::is_none")]
    keyset: Option<String>,
    header: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    claims: Option<Box<RawValue>>,
}

impl Inspect {
    pub async fn run(self) -> Result<ExitCode, Failure> {
        input::refuse_token_as_argument(self.keyset.as_deref().unwrap_or_default())?;
        let request = VerifyRequest {
            token: input::token(self.token_file.as_deref())?,
            audience: self.audience,
            issuer: self.issuer,
            r#type: None,
            require_exp: None,
        };
        let token = Decoded::new(&request.token)?;
        let client = self.remote.connect().await?;
        let keysets = match client
            .list::<KeysetView>(&["keysets"], &[], usize::MAX)
            .await
        {
            Ok(list) => Some(list.value.value),
            // A service's key can still verify, if it is told where.
            Err(failure) if Refusal::has_code(&failure, Code::Forbidden) => None,
            Err(failure) => return Err(failure),
        };
        let name = match (self.keyset, &keysets) {
            (Some(named), _) => Some(named),
            (None, Some(keysets)) => token.home_among(keysets).map(|it| it.id.clone()),
            (None, None) => Some(token.keyset_in_issuer().unwrap_or(DEFAULT.to_owned())),
        };
        let mut keysets = keysets.iter().flatten();
        let home = keysets.find(|it| {
            name.as_ref()
                .is_some_and(|name| it.id.eq_ignore_ascii_case(name))
        });
        let key = home.and_then(|keyset| token.key_in(keyset));

        let (verdict, explanation) = judge(&client, name.as_deref(), key, &token, &request).await?;
        let finding = Finding {
            valid: verdict.valid,
            explanation,
            reason: verdict.reason,
            keyset: name,
            header: token.header.clone(),
            claims: token.claims.clone(),
        };
        let answer = Received::made_of(finding, Vec::new())?;
        client.output.show(&answer, |it| for_people(it, &token))?;
        Ok(if verdict.valid {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }
}

impl Decoded {
    fn new(token: &str) -> Result<Self, Failure> {
        if token.is_empty() {
            return Err("the input is empty; send a token on standard input".into());
        }
        let parts: Vec<_> = token.split('.').collect();
        if ![PARTS_OF_A_JWS, PARTS_OF_A_JWE].contains(&parts.len()) {
            return Err(format!(
                "this is no token: it has {} parts between dots, where a signed one has 3 and an \
                 encrypted one 5; it may have been cut short",
                parts.len()
            )
            .into());
        }
        let object = |part: &str| {
            let json: Box<RawValue> = serde_json::from_slice(&base64::decode_url(part)?).ok()?;
            json.get().starts_with('{').then_some(json)
        };
        let header = object(parts[0]).and_then(|json| serde_json::from_str(json.get()).ok());
        let is_encrypted = parts.len() == PARTS_OF_A_JWE;
        Ok(Self {
            header: header.ok_or("this is no token: its first part is not base64url of JSON")?,
            claims: object(parts[1]).filter(|_| !is_encrypted),
            is_encrypted,
        })
    }

    fn claim(&self, name: &str) -> Value {
        let claims = self
            .claims
            .as_ref()
            .map(|it| serde_json::from_str(it.get()));
        let claims: Value = claims.and_then(Result::ok).unwrap_or_default();
        claims[name].clone()
    }

    fn date(&self, name: &str) -> Option<String> {
        Some(date::display(self.claim(name).as_f64()? as i64))
    }

    fn key_in<'a>(&self, keyset: &'a KeysetView) -> Option<&'a KeyView> {
        keyset
            .keys
            .iter()
            .find(|key| self.header["kid"] == key.jwk.kid)
    }

    /// Several keysets may hold one `kid`. A live one with the token's issuer is the likeliest.
    fn home_among<'a>(&self, keysets: &'a [KeysetView]) -> Option<&'a KeysetView> {
        let issuer = self.claim("iss");
        let clues = |keyset: &&KeysetView| {
            let is_live = !keyset.id.ends_with(".bak");
            let has_the_key = self.key_in(keyset).is_some();
            (has_the_key, is_live, issuer == keyset.issuer)
        };
        let likeliest = keysets
            .iter()
            .filter(|it| matches!(clues(it), (true, ..) | (_, true, true)));
        likeliest.max_by_key(clues)
    }

    /// The id in a default issuer.
    fn keyset_in_issuer(&self) -> Option<String> {
        let issuer = self.claim("iss");
        let (_, id) = issuer.as_str()?.rsplit_once("/oidc/")?;
        Some(id.to_owned())
    }
}

async fn judge(
    client: &Client,
    keyset: Option<&str>,
    key: Option<&KeyView>,
    token: &Decoded,
    request: &VerifyRequest,
) -> Result<(Verdict, String), Failure> {
    let not_valid = |reason, words: String| {
        let verdict = Verdict {
            reason,
            ..Verdict::default()
        };
        Ok((verdict, words))
    };
    let Some(keyset) = keyset else {
        let words = "no keyset here holds its key or has its issuer, so it comes from elsewhere";
        return not_valid(Some(Reason::UnknownKey), words.to_owned());
    };
    if token.is_encrypted || key.is_some_and(|key| key.jwk.r#use == Use::Enc) {
        let words = format!("it is encrypted, not signed; try: policy-keys decrypt {keyset}");
        return not_valid(Some(Reason::Malformed), words);
    }
    if keyset.ends_with(".bak") {
        let words =
            format!("its keyset was deleted; to undo that: policy-keys keyset restore {keyset}");
        return not_valid(Some(Reason::UnknownKey), words);
    }
    let path = ["keysets", keyset, "verify"];
    let verdict: Verdict = client.post(&path, request).await?.value;
    let words = match verdict.reason {
        Some(reason) => why_not(reason, key, token),
        None => {
            let kid = optional(verdict.kid.as_ref());
            let end = token.date("exp");
            let end = end.map_or("it never expires".to_owned(), |at| {
                format!("it expires at {at}")
            });
            format!("the key {kid} signed it and is trusted, and {end}")
        }
    };
    Ok((verdict, words))
}

fn why_not(reason: Reason, key: Option<&KeyView>, token: &Decoded) -> String {
    let claim = |name| match token.claim(name) {
        Value::Null => "missing".to_owned(),
        value => value.to_string(),
    };
    match (reason, key) {
        (Reason::Malformed, _) => "it is not well formed: a part is damaged, a claim is repeated, \
                                   a date is no number, or the header has 'crit'"
            .to_owned(),
        (Reason::UnknownKey, Some(key)) if key.status == Status::Disabled => {
            "its key was disabled; the audit trail says by whom".to_owned()
        }
        (Reason::UnknownKey, Some(key)) => format!(
            "its key has been retired, and was trusted until {}",
            optional(key.trusted_until.map(date::display))
        ),
        (Reason::UnknownKey, None) => "the keyset trusts no key with its kid".to_owned(),
        (Reason::BadSignature, Some(key)) if token.header["alg"] != key.jwk.alg.to_string() => {
            format!(
                "its header names the algorithm {}, but its key signs with {}",
                token.header["alg"], key.jwk.alg
            )
        }
        (Reason::BadSignature, _) => {
            "its signature does not match, so it was altered or another key made it".to_owned()
        }
        (Reason::Expired, _) => format!("it expired at {}", optional(token.date("exp"))),
        (Reason::NotYetValid, _) => format!("it starts only at {}", optional(token.date("nbf"))),
        (Reason::WrongAudience, _) => {
            format!("its aud is {}, which is not --audience", claim("aud"))
        }
        (Reason::WrongIssuer, _) => format!("its iss is {}, which is not --issuer", claim("iss")),
        (Reason::WrongType, _) => "its typ is not the one that was asked for".to_owned(),
        (Reason::NoExpiry, _) => "it has no exp".to_owned(),
    }
}

fn for_people(finding: &Finding, token: &Decoded) -> String {
    let rows = [
        ("Header", finding.header.to_string()),
        ("Claims", optional(finding.claims.as_ref())),
        ("Issued", optional(token.date("iat"))),
        ("Expires", optional(token.date("exp"))),
        ("Keyset", optional(finding.keyset.as_ref())),
    ];
    let verdict = if finding.valid {
        paint(&stdout(), GOOD, "Valid")
    } else {
        paint(&stdout(), BAD, "Not valid")
    };
    let explanation = printable(&finding.explanation);
    format!("{}\n\n{verdict}: {explanation}.", details(rows))
}
