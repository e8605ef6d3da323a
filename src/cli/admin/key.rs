//! `policy-keys key …`.

use std::io::{Write, stderr};
use std::path::{Path, PathBuf};
use std::slice::from_ref;

use clap::{Args, Subcommand};

use super::client::{Client, Refusal};
use super::input::{self, Clearable};
use super::output::{Received, keys_table, warn};
use crate::api::envelope::{Empty, List};
use crate::api::key::{
    GenerateRequest, KeyRequest, KeyView, Password, RotateRequest, SecretRequest, UploadRequest,
};
use crate::api::keyset::{KeysetView, RotationRequest};
use crate::api::parameter::AT;
use crate::api::status::StatusView;
use crate::cli::Failure;
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, Curve, KeyType, Use};
use crate::encoding::base64;
use crate::encoding::forgiving::DateMember;
use crate::error::Code;
use crate::keyset::Status;
use crate::warning::WarningCode;

#[derive(Subcommand)]
pub enum Command {
    /// List a keyset's keys
    List { keyset: String },
    /// Show the active key
    Active {
        keyset: String,
        /// At this date, or this span from now
        #[arg(long, value_name = "WHEN", value_parser = input::moment)]
        at: Option<Timestamp>,
    },
    /// Generate a key; by default one like the keyset's newest, else RS256
    Generate {
        keyset: String,
        #[command(flatten)]
        spec: Spec,
        #[command(flatten)]
        common: Common,
    },
    /// Add a secret that you already have, from a prompt, a file or standard input
    AddSecret {
        keyset: String,
        /// Read the secret from this file
        #[arg(long, value_name = "FILE")]
        secret_file: Option<PathBuf>,
        #[command(flatten)]
        purpose: Purpose,
        #[command(flatten)]
        common: Common,
    },
    /// Upload a PKCS#12, PEM, DER or JWK file; asks for its password if it has one
    Upload {
        keyset: String,
        file: PathBuf,
        /// Read the password from this file instead of a prompt or standard input
        #[arg(long, value_name = "FILE")]
        password_file: Option<PathBuf>,
        /// Which of the file's keys: a friendly name or a thumbprint
        #[arg(long)]
        alias: Option<String>,
        #[command(flatten)]
        purpose: Purpose,
        #[command(flatten)]
        common: Common,
    },
    /// Promote the policy's upcoming key now, or without a policy generate one; old tokens keep
    /// verifying
    Rotate { keyset: String },
    /// Disable a key, and if it is the active one, rotate in the same step
    Revoke(OneKey),
    /// Take a key out of the JWKS and out of use at once
    Disable(OneKey),
    /// Put a disabled key back into use
    Enable(OneKey),
    /// Change a key's dates
    #[command(group = clap::ArgGroup::new("dates").required(true).multiple(true))]
    SetDates {
        #[command(flatten)]
        key: OneKey,
        /// A date, a span from now, or `none`
        #[arg(
            long,
            group = "dates",
            value_name = "WHEN",
            value_parser = input::or_none(input::moment)
        )]
        nbf: Option<Clearable>,
        /// A date, a span from now, or `none`
        #[arg(
            long,
            group = "dates",
            value_name = "WHEN",
            value_parser = input::or_none(input::moment)
        )]
        exp: Option<Clearable>,
    },
}

#[derive(Args)]
pub struct OneKey {
    keyset: String,
    #[arg(allow_hyphen_values = true)]
    kid: String,
}

#[derive(Args, Default, PartialEq)]
pub struct Purpose {
    /// What the key is for [default: as the keyset's other keys, else sig]
    #[arg(
        long = "use",
        value_name = "USE",
        ignore_case = true,
        value_parser = input::choice::<Use>()
    )]
    r#use: Option<Use>,
    /// The key's one algorithm
    #[arg(long, ignore_case = true, value_parser = input::choice::<Algorithm>())]
    alg: Option<Algorithm>,
}

#[derive(Args, Default, PartialEq)]
pub struct Spec {
    #[command(flatten)]
    purpose: Purpose,
    /// The key type, if --alg does not imply it
    #[arg(long, ignore_case = true, value_parser = input::choice::<KeyType>())]
    kty: Option<KeyType>,
    /// The curve, if --alg does not imply it
    #[arg(long, ignore_case = true, value_parser = input::choice::<Curve>())]
    crv: Option<Curve>,
    /// RSA bits: 2048, 3072 or 4096
    #[arg(long, value_name = "BITS")]
    size: Option<u32>,
}

#[derive(Args)]
pub struct Common {
    /// When it becomes active: `now`, a date such as 2027-03-01 (UTC), or a span from now such as
    /// 2d
    #[arg(long, value_name = "WHEN", value_parser = input::moment)]
    nbf: Option<Timestamp>,
    /// When it stops being active
    #[arg(long, value_name = "WHEN", value_parser = input::moment)]
    exp: Option<Timestamp>,
    /// Its id [default: a thumbprint, or random for a secret]
    #[arg(long, allow_hyphen_values = true)]
    kid: Option<String>,
}

impl Command {
    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        let (key, keyset) = match self {
            Self::List { keyset } => return list(client, &keyset).await,
            Self::Active { keyset, at } => return active(client, &keyset, at).await,
            Self::Generate {
                keyset,
                spec,
                common,
            } => (generate(client, &keyset, spec, common).await?, keyset),
            Self::AddSecret {
                keyset,
                secret_file,
                purpose,
                common,
            } => {
                let request = SecretRequest {
                    r#use: purpose.usage_in(client, &keyset).await?,
                    k: input::secret(secret_file.as_deref(), "Secret")?,
                    alg: purpose.alg,
                    kid: common.kid,
                    nbf: date(common.nbf),
                    exp: date(common.exp),
                };
                let path = ["keysets", &keyset, "uploadSecret"];
                (client.post(&path, &request).await?, keyset)
            }
            Self::Upload {
                keyset,
                file,
                password_file,
                alias,
                purpose,
                common,
            } => {
                let request = UploadRequest {
                    key: base64::standard(input::file(&file)?).into(),
                    password: None,
                    alias,
                    r#use: purpose.r#use,
                    alg: purpose.alg,
                    kid: common.kid,
                    nbf: date(common.nbf),
                    exp: date(common.exp),
                };
                (
                    upload(client, &keyset, request, password_file.as_deref()).await?,
                    keyset,
                )
            }
            Self::Rotate { keyset } => {
                let path = ["keysets", &keyset, "rotate"];
                (client.post(&path, &RotateRequest::default()).await?, keyset)
            }
            Self::Revoke(key) => (key.revoke(client).await?, key.keyset),
            Self::Disable(key) => (key.set_status(client, Status::Disabled).await?, key.keyset),
            Self::Enable(key) => (key.set_status(client, Status::Enabled).await?, key.keyset),
            Self::SetDates { key, nbf, exp } => {
                let request = KeyRequest {
                    status: None,
                    nbf: nbf.map(|Clearable(at)| date(at)),
                    exp: exp.map(|Clearable(at)| date(at)),
                };
                (key.change(client, &request).await?, key.keyset)
            }
        };
        show_change(client, &keyset, &key).await
    }
}

async fn list(client: &Client, keyset: &str) -> Result<(), Failure> {
    let list = client
        .get::<List<KeyView>>(&["keysets", keyset, "keys"])
        .await?;
    let active = client.active_kid(keyset).await;
    client
        .output
        .show(&list, |list| keys_table(&list.value, active.as_deref()))
}

async fn active(client: &Client, keyset: &str, at: Option<Timestamp>) -> Result<(), Failure> {
    let query = [(&AT, at.map(|at| at.to_string()))];
    let key = client
        .get_with(&["keysets", keyset, "getActiveKey"], &query)
        .await?;
    client
        .output
        .show(&key, |key| keys_table(from_ref(key), None))
}

async fn generate(
    client: &Client,
    keyset: &str,
    spec: Spec,
    common: Common,
) -> Result<Received<KeyView>, Failure> {
    let request = GenerateRequest {
        r#use: spec.purpose.usage_in(client, keyset).await?,
        kty: spec.kty,
        alg: spec.purpose.alg,
        crv: spec.crv,
        size: spec.size.map(i64::from),
        kid: common.kid,
        nbf: date(common.nbf),
        exp: date(common.exp),
    };
    client
        .post(&["keysets", keyset, "generateKey"], &request)
        .await
}

/// Asks for a password only once the service has said that the file needs one.
async fn upload(
    client: &Client,
    keyset: &str,
    mut request: UploadRequest,
    password_file: Option<&Path>,
) -> Result<Received<KeyView>, Failure> {
    let path = ["keysets", keyset, "importKey"];
    if password_file.is_none() {
        match client.post(&path, &request).await {
            Err(failure) if Refusal::has_code(&failure, Code::WrongPassword) => {}
            outcome => return outcome,
        }
    }
    request.password = Some(Password(input::secret(password_file, "Password")?));
    client.post(&path, &request).await
}

/// Shows the key, and warns if its keyset now has a gap.
async fn show_change(
    client: &Client,
    keyset: &str,
    key: &Received<KeyView>,
) -> Result<(), Failure> {
    let mut active = None;
    // The change is made, so a status that cannot be read, as of a `.bak`, is no failure.
    if let Ok(status) = client
        .get::<StatusView>(&["keysets", keyset, "status"])
        .await
    {
        for warning in &status.warnings {
            if let Some(WarningCode::NoActiveKey | WarningCode::GapAhead) = warning.code.known() {
                warn(warning)?;
            }
        }
        active = status.value.active;
    }
    client
        .output
        .show(key, |key| keys_table(from_ref(key), active.as_deref()))
}

impl OneKey {
    /// Gives the key that is active afterwards.
    async fn revoke(&self, client: &Client) -> Result<Received<KeyView>, Failure> {
        let request = RotateRequest {
            revoke: Some(true),
            kid: Some(self.kid.clone()),
        };
        let active = client
            .post(&["keysets", &self.keyset, "rotate"], &request)
            .await?;
        writeln!(stderr(), "Revoked {}.", self.kid)?;
        Ok(active)
    }

    async fn set_status(
        &self,
        client: &Client,
        status: Status,
    ) -> Result<Received<KeyView>, Failure> {
        let request = KeyRequest {
            status: Some(status),
            ..KeyRequest::default()
        };
        self.change(client, &request).await
    }

    async fn change(
        &self,
        client: &Client,
        request: &KeyRequest,
    ) -> Result<Received<KeyView>, Failure> {
        let path = ["keysets", &self.keyset, "keys", &self.kid];
        client.patch::<Empty>(&path, request).await?;
        client.get(&path).await
    }
}

impl Purpose {
    /// The API requires `use` where a person would think it obvious.
    async fn usage_in(&self, client: &Client, keyset: &str) -> Result<Use, Failure> {
        if let Some(usage) = self.r#use.or(self.alg.map(Algorithm::usage)) {
            return Ok(usage);
        }
        let keyset: KeysetView = client.get(&["keysets", keyset]).await?.value;
        Ok(keyset.keys.first().map_or(Use::Sig, |key| key.jwk.r#use))
    }
}

impl Spec {
    /// A policy that makes such keys.
    pub fn every(&self, seconds: i64) -> RotationRequest {
        RotationRequest {
            every_seconds: seconds,
            r#use: self.purpose.r#use,
            kty: self.kty,
            alg: self.purpose.alg,
            crv: self.crv,
            size: self.size.map(i64::from),
        }
    }
}

fn date(at: Option<Timestamp>) -> Option<DateMember> {
    at.map(|at| DateMember(Some(at)))
}
