//! `policy-keys key …`.

use std::io::{Write, stderr};
use std::path::{Path, PathBuf};
use std::slice::from_ref;

use clap::{Args, Subcommand};
use reqwest::Method;
use serde::Serialize;
use serde_json::{Value, json};

use super::client::{Client, Refusal};
use super::input::{self, Clearable};
use super::output::{items, keys_table, warn};
use crate::cli::Failure;
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, Curve, KeyType, Use};
use crate::encoding::base64;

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
    /// Promote the policy's upcoming key now, or without a policy generate one; old tokens keep verifying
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
        #[arg(long, group = "dates", value_name = "WHEN", value_parser = input::or_none(input::moment))]
        nbf: Option<Clearable>,
        /// A date, a span from now, or `none`
        #[arg(long, group = "dates", value_name = "WHEN", value_parser = input::or_none(input::moment))]
        exp: Option<Clearable>,
    },
}

#[derive(Args)]
pub struct OneKey {
    keyset: String,
    #[arg(allow_hyphen_values = true)]
    kid: String,
}

#[derive(Args, Default, PartialEq, Serialize)]
pub struct Purpose {
    /// What the key is for [default: as the keyset's other keys, else sig]
    #[arg(long = "use", value_name = "USE", ignore_case = true, value_parser = input::choice::<Use>())]
    r#use: Option<Use>,
    /// The key's one algorithm
    #[arg(long, ignore_case = true, value_parser = input::choice::<Algorithm>())]
    alg: Option<Algorithm>,
}

#[derive(Args, Default, PartialEq, Serialize)]
pub struct Spec {
    #[command(flatten)]
    #[serde(flatten)]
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

#[derive(Args, Serialize)]
pub struct Common {
    /// When it becomes active: `now`, a date such as 2027-03-01 (UTC), or a span from now such as 2d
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
            Self::List { keyset } => {
                let (list, active) = (
                    client.get(&["keysets", &keyset, "keys"]).await?,
                    client.active_kid(&keyset).await,
                );
                return client
                    .output
                    .show(&list, |list| keys_table(items(&list["value"]), &active));
            }
            Self::Active { keyset, at } => {
                let request = client
                    .request(Method::GET, &["keysets", &keyset, "getActiveKey"])
                    .query(&[("at", at)]);
                return client.output.show(&client.json_of(request).await?, |key| {
                    keys_table(from_ref(key), &Value::Null)
                });
            }
            Self::Generate {
                keyset,
                mut spec,
                common,
            } => {
                spec.purpose.settle(client, &keyset).await?;
                (
                    client
                        .post(
                            &["keysets", &keyset, "generateKey"],
                            &merged([json!(spec), json!(common)]),
                        )
                        .await?,
                    keyset,
                )
            }
            Self::AddSecret {
                keyset,
                secret_file,
                mut purpose,
                common,
            } => {
                purpose.settle(client, &keyset).await?;
                let secret = json!({ "k": *input::secret(secret_file.as_deref(), "Secret")? });
                let body = merged([secret, json!(purpose), json!(common)]);
                (
                    client
                        .post(&["keysets", &keyset, "uploadSecret"], &body)
                        .await?,
                    keyset,
                )
            }
            Self::Upload {
                keyset,
                file,
                password_file,
                alias,
                purpose,
                common,
            } => {
                let file = json!({ "key": base64::standard(input::file(&file)?), "alias": alias });
                let body = merged([file, json!(purpose), json!(common)]);
                (
                    upload(client, &keyset, body, password_file.as_deref()).await?,
                    keyset,
                )
            }
            Self::Rotate { keyset } => (
                client
                    .post(&["keysets", &keyset, "rotate"], &json!({}))
                    .await?,
                keyset,
            ),
            Self::Revoke(OneKey { keyset, kid }) => {
                let active = client
                    .post(
                        &["keysets", &keyset, "rotate"],
                        &json!({ "kid": kid, "revoke": true }),
                    )
                    .await?;
                writeln!(stderr(), "Revoked {kid}.")?;
                (active, keyset)
            }
            Self::Disable(key) => (
                key.change(client, json!({ "status": "disabled" })).await?,
                key.keyset,
            ),
            Self::Enable(key) => (
                key.change(client, json!({ "status": "enabled" })).await?,
                key.keyset,
            ),
            Self::SetDates { key, nbf, exp } => {
                let dates = [("nbf", nbf), ("exp", exp)]
                    .into_iter()
                    .filter_map(|(name, date)| Some((name, json!(date?))));
                (key.change(client, dates.collect()).await?, key.keyset)
            }
        };
        // The change is made, so a status that cannot be read, as of a backup, is no failure.
        let status = client
            .get(&["keysets", &keyset, "status"])
            .await
            .unwrap_or_default();
        let is_a_gap =
            |warning: &&Value| warning["code"] == "noActiveKey" || warning["code"] == "gapAhead";
        items(&status["warnings"])
            .iter()
            .filter(is_a_gap)
            .try_for_each(warn)?;
        client
            .output
            .show(&key, |key| keys_table(from_ref(key), &status["active"]))
    }
}

impl OneKey {
    async fn change(&self, client: &Client, change: Value) -> Result<Value, Failure> {
        let path = ["keysets", &self.keyset, "keys", &self.kid];
        client.patch(&path, &change).await?;
        client.get(&path).await
    }
}

impl Purpose {
    /// The API requires `use` where a person would think it obvious.
    async fn settle(&mut self, client: &Client, keyset: &str) -> Result<(), Failure> {
        self.r#use = self.r#use.or(self.alg.map(Algorithm::usage));
        if self.r#use.is_none() {
            let held = client.get(&["keysets", keyset]).await?["keys"][0]["use"].clone();
            self.r#use = Some(serde_json::from_value(held).unwrap_or(Use::Sig));
        }
        Ok(())
    }
}

/// Asks for a password only once the service has said that the file needs one.
async fn upload(
    client: &Client,
    keyset: &str,
    mut body: Value,
    password_file: Option<&Path>,
) -> Result<Value, Failure> {
    let path = ["keysets", keyset, "importKey"];
    if password_file.is_none() {
        match client.post(&path, &body).await {
            Err(failure)
                if failure
                    .downcast_ref::<Refusal>()
                    .is_some_and(|refusal| refusal.code == "wrongPassword") => {}
            outcome => return outcome,
        }
    }
    body["password"] = input::secret(password_file, "Password")?.as_str().into();
    client.post(&path, &body).await
}

fn merged<const N: usize>(objects: [Value; N]) -> Value {
    objects
        .iter()
        .filter_map(Value::as_object)
        .flat_map(Clone::clone)
        .collect()
}
