//! The commands that add a key.

use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;

use super::input;
use crate::api::key::{GenerateRequest, KeyView, SecretRequest, UploadRequest};
use crate::api::keyset::{KeysetView, RotationRequest};
use crate::api::parameter::AT;
use crate::api::password::Password;
use crate::api::provider::AdoptRequest;
use crate::cli::Failure;
use crate::cli::remote::change::{self, Caution};
use crate::cli::remote::client::{Change, Client, Refusal};
use crate::cli::remote::output::{Received, warn};
use crate::cli::remote::table::moment;
use crate::clock::{DAY, MINUTE, Timestamp};
use crate::crypto::{Algorithm, Curve, KeyType, Use};
use crate::encoding::base64;
use crate::encoding::forgiving::DateMember;
use crate::error::Code;
use crate::warning::WarningCode;

/// A day, and time for a person to answer.
const A_DAY_LATER: i64 = DAY + 10 * MINUTE;

#[derive(Args)]
pub struct Generate {
    /// The keyset's id
    pub keyset: String,
    #[command(flatten)]
    spec: Spec,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub struct AddSecret {
    /// The keyset's id
    pub keyset: String,
    /// Read the secret from this file
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    #[command(flatten)]
    purpose: Purpose,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub struct Upload {
    /// The keyset's id
    pub keyset: String,
    /// The key file: PKCS#12, PEM, DER, a JWK or XML
    file: PathBuf,
    /// Read the password from this file instead of a prompt or standard input
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Which of the file's keys: a friendly name, a kid or a thumbprint
    #[arg(long, allow_hyphen_values = true)]
    alias: Option<String>,
    #[command(flatten)]
    purpose: Purpose,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub struct Adopt {
    /// The keyset's id
    pub keyset: String,
    /// Its name in the service's providers file
    provider: String,
    /// A PKCS#11 label, a transit or Key Vault key's name, or a KMS key id, ARN or alias
    reference: String,
    /// The key's one algorithm [default: the usual one for its type]
    #[arg(long, ignore_case = true, value_parser = input::choice::<Algorithm>())]
    alg: Option<Algorithm>,
    #[command(flatten)]
    common: Common,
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

impl Generate {
    pub async fn run(
        &self,
        client: &Client,
        caution: &Caution,
    ) -> Result<Received<KeyView>, Failure> {
        let Self {
            keyset,
            spec,
            common,
        } = self;
        let usage = spec.purpose.usage_in(client, keyset).await?;
        let request = |nbf| GenerateRequest {
            r#use: usage,
            kty: spec.kty,
            alg: spec.purpose.alg,
            crv: spec.crv,
            size: spec.size.map(i64::from),
            kid: common.kid.clone(),
            nbf,
            exp: date(common.exp),
        };
        common
            .add(client, caution, [keyset, "generateKey"], request)
            .await
    }
}

impl AddSecret {
    pub async fn run(
        &self,
        client: &Client,
        caution: &Caution,
    ) -> Result<Received<KeyView>, Failure> {
        let Self {
            keyset,
            secret_file,
            purpose,
            common,
        } = self;
        let usage = purpose.usage_in(client, keyset).await?;
        let secret = input::secret(secret_file.as_deref(), "Secret")?;
        let request = |nbf| SecretRequest {
            r#use: usage,
            k: secret.clone(),
            alg: purpose.alg,
            kid: common.kid.clone(),
            nbf,
            exp: date(common.exp),
        };
        common
            .add(client, caution, [keyset, "uploadSecret"], request)
            .await
    }
}

impl Adopt {
    pub async fn run(
        &self,
        client: &Client,
        caution: &Caution,
    ) -> Result<Received<KeyView>, Failure> {
        let request = |nbf| AdoptRequest {
            provider: self.provider.clone(),
            reference: self.reference.clone(),
            r#use: None,
            alg: self.alg,
            kid: self.common.kid.clone(),
            nbf,
            exp: date(self.common.exp),
        };
        let path = [&self.keyset, "adoptKey"];
        self.common.add(client, caution, path, request).await
    }
}

impl Upload {
    pub async fn run(
        &self,
        client: &Client,
        caution: &Caution,
    ) -> Result<Received<KeyView>, Failure> {
        let file = input::file(&self.file)?;
        let send = async |password| self.send(client, caution, &file, password).await;
        with_password(self.password_file.as_deref(), send).await
    }

    async fn send(
        &self,
        client: &Client,
        caution: &Caution,
        file: &[u8],
        password: Option<Password>,
    ) -> Result<Received<KeyView>, Failure> {
        let Self {
            keyset,
            alias,
            purpose,
            common,
            ..
        } = self;
        let request = |nbf| UploadRequest {
            key: base64::standard(file).into(),
            password: password.clone(),
            alias: alias.clone(),
            r#use: purpose.r#use,
            alg: purpose.alg,
            kid: common.kid.clone(),
            nbf,
            exp: date(common.exp),
        };
        common
            .add(client, caution, [keyset, "importKey"], request)
            .await
    }
}

impl Common {
    /// `request` is given the `nbf`, which a person may choose to put off.
    async fn add<R: Serialize>(
        &self,
        client: &Client,
        caution: &Caution,
        [keyset, call]: [&str; 2],
        request: impl Fn(Option<DateMember>) -> R,
    ) -> Result<Received<KeyView>, Failure> {
        let path = ["keysets", keyset, call];
        let change = Change::post(&path, &request(date(self.nbf)));
        let preview = caution.preview(client, &change).await?;
        if let Some(preview) = &preview
            && let Some(later) = agreed_later_start(client, keyset, preview).await?
        {
            let change = Change::post(&path, &request(date(Some(later))));
            return caution.make(client, &change).await;
        }
        caution.make_after(client, &change, preview).await
    }
}

/// Asks for a password only once the service has said that the file needs one.
pub async fn with_password<T>(
    password_file: Option<&Path>,
    send: impl AsyncFn(Option<Password>) -> Result<T, Failure>,
) -> Result<T, Failure> {
    if password_file.is_none() {
        match send(None).await {
            Err(failure) if Refusal::has_code(&failure, Code::WrongPassword) => {}
            outcome => return outcome,
        }
    }
    send(Some(Password(input::secret(password_file, "Password")?))).await
}

/// Offers to put off a key that would take over at once, if that leaves no gap.
async fn agreed_later_start(
    client: &Client,
    keyset: &str,
    key: &Received<KeyView>,
) -> Result<Option<Timestamp>, Failure> {
    let KeyView {
        jwk, created_at, ..
    } = &key.value;
    let later = created_at + A_DAY_LATER;
    let starts_at_once = jwk.nbf.is_none_or(|nbf| nbf <= *created_at);
    let can_wait = starts_at_once && jwk.exp.is_none_or(|exp| exp > later);
    let short_notice = key
        .warnings
        .iter()
        .find(|warning| warning.is(WarningCode::ShortNotice));
    let Some(short_notice) = short_notice.filter(|_| can_wait) else {
        return Ok(None);
    };
    let path = ["keysets", keyset, "getActiveKey"];
    let active_until_then = client
        .get_with::<KeyView>(&path, &[(&AT, Some(later.to_string()))])
        .await;
    if active_until_then.is_err() {
        return Ok(None);
    }
    warn(short_notice)?;
    let question = format!("Start it a day later instead, at {}?", moment(later));
    Ok(change::agrees(&question)?.then_some(later))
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

/// As a request holds it.
pub fn date(at: Option<Timestamp>) -> Option<DateMember> {
    at.map(|at| DateMember(Some(at)))
}
