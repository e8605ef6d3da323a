//! `policy-keys key …`.

use std::io::{Write, stderr};
use std::path::{Path, PathBuf};
use std::slice::from_ref;

use clap::{Args, Subcommand};

use super::certificate::{Pem, RequestCertificate, SetCertificate};
use super::input::{self, Clearable};
use super::inventory;
use super::new_key::{AddSecret, Adopt, Generate, Upload, date};
use crate::api::envelope::{Empty, List};
use crate::api::key::{ImportJwksRequest, KeyRequest, KeyView, RotateRequest};
use crate::api::parameter::AT;
use crate::api::status::StatusView;
use crate::cli::Failure;
use crate::cli::remote::change::Caution;
use crate::cli::remote::client::{Change, Client};
use crate::cli::remote::output::{Received, printable, warn};
use crate::cli::remote::table::{self};
use crate::clock::Timestamp;
use crate::crypto::Use;
use crate::encoding::base64;
use crate::keyset::Status;
use crate::warning::WarningCode;

#[derive(Subcommand)]
pub enum Command {
    /// List a keyset's keys
    List {
        /// The keyset's id
        #[arg(required_unless_present = "all")]
        keyset: Option<String>,
        /// List the keys of every keyset that you may read, deleted ones too
        #[arg(long, conflicts_with = "keyset")]
        all: bool,
    },
    /// Show the active key
    Active {
        /// The keyset's id
        keyset: String,
        /// At this date, or this span from now
        #[arg(long, value_name = "WHEN", value_parser = input::moment)]
        at: Option<Timestamp>,
    },
    /// Generate a key; by default one like the keyset's newest, else RS256
    Generate(Generate),
    /// Add a secret that you already have, from a prompt, a file or standard input
    AddSecret(AddSecret),
    /// Upload a PKCS#12, PEM, DER, JWK or XML file; asks for its password if it has one
    Upload(Upload),
    /// Add a signing key that is in an HSM or KMS already; needs the role Owner, without a scope
    Adopt(Adopt),
    /// Add the public keys of a JWK set, from a file or - for standard input
    ImportJwks {
        /// The keyset's id
        keyset: String,
        /// The JWK set, or - for standard input
        file: PathBuf,
        /// Skip keys of another use [default: as the keyset's other keys, else sig]
        #[arg(
            long = "use",
            value_name = "USE",
            ignore_case = true,
            value_parser = input::choice::<Use>()
        )]
        r#use: Option<Use>,
    },
    /// Make the next key active now; old tokens keep verifying
    Rotate {
        /// The keyset's id
        keyset: String,
        #[command(flatten)]
        successor: Successor,
    },
    /// Disable a key, and if it is the active one, rotate in the same step
    Revoke {
        #[command(flatten)]
        key: OneKey,
        #[command(flatten)]
        successor: Successor,
    },
    /// Take a key out of the JWKS and out of use at once
    Disable(OneKey),
    /// Put a disabled key back into use
    Enable(OneKey),
    /// Print the active key of an exportable keyset as a JWK, with its private fields
    Export {
        /// The keyset's id
        keyset: String,
    },
    /// Print a key's public half or its certificate, as PEM
    Pem(Pem),
    /// Print a certificate signing request for a key
    RequestCertificate(RequestCertificate),
    /// Attach a certificate to a key; its kid and dates stay
    SetCertificate(SetCertificate),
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
    /// The keyset's id
    keyset: String,
    /// The key's id, or the start of it
    #[arg(allow_hyphen_values = true)]
    kid: String,
}

#[derive(Args)]
pub struct Successor {
    /// Make this key active instead of the next one; an earlier key rolls back
    #[arg(long, value_name = "KID", allow_hyphen_values = true)]
    to: Option<String>,
}

impl Command {
    pub async fn run(mut self, client: &Client, caution: &Caution) -> Result<(), Failure> {
        self.complete_kids(client).await?;
        let (key, keyset) = match self {
            Self::List {
                keyset: Some(keyset),
                ..
            } => return list(client, &keyset).await,
            Self::List { keyset: None, .. } => return inventory::show(client).await,
            Self::Active { keyset, at } => return active(client, &keyset, at).await,
            Self::ImportJwks {
                keyset,
                file,
                r#use,
            } => return import_jwks(client, caution, &keyset, &file, r#use).await,
            Self::Export { keyset } => {
                let path = ["keysets", &keyset, "exportActiveKey"];
                return client
                    .output
                    .show_json(&client.post::<Empty>(&path, &Empty {}).await?);
            }
            Self::Pem(command) => return command.run(client).await,
            Self::RequestCertificate(command) => return command.run(client).await,
            Self::SetCertificate(command) => {
                (command.run(client, caution).await?, command.key.keyset)
            }
            Self::Generate(command) => (command.run(client, caution).await?, command.keyset),
            Self::AddSecret(command) => (command.run(client, caution).await?, command.keyset),
            Self::Adopt(command) => (command.run(client, caution).await?, command.keyset),
            Self::Upload(command) => (command.run(client, caution).await?, command.keyset),
            Self::Rotate { keyset, successor } => {
                let request = RotateRequest {
                    to: successor.to,
                    ..RotateRequest::default()
                };
                let path = ["keysets", &keyset, "rotate"];
                (
                    caution.make(client, &Change::post(&path, &request)).await?,
                    keyset,
                )
            }
            Self::Revoke { key, successor } => {
                (key.revoke(client, caution, successor).await?, key.keyset)
            }
            Self::Disable(key) => (
                key.set_status(client, caution, Status::Disabled).await?,
                key.keyset,
            ),
            Self::Enable(key) => (
                key.set_status(client, caution, Status::Enabled).await?,
                key.keyset,
            ),
            Self::SetDates { key, nbf, exp } => {
                let request = KeyRequest {
                    status: None,
                    nbf: nbf.map(|Clearable(at)| date(at)),
                    exp: exp.map(|Clearable(at)| date(at)),
                };
                (key.change(client, caution, &request).await?, key.keyset)
            }
        };
        // After a dry run the keyset's status says nothing of the change.
        let status = if caution.dry_run {
            None
        } else {
            warn_of_gaps(client, &keyset).await?
        };
        client
            .output
            .show(&key, |key| one_key(key, status.as_ref()))
    }

    /// Replaces the start of a `kid` with the whole.
    async fn complete_kids(&mut self, client: &Client) -> Result<(), Failure> {
        let (keyset, kids) = match self {
            Self::Rotate { keyset, successor } => (&*keyset, [None, successor.to.as_mut()]),
            Self::Revoke { key, successor } => {
                (&key.keyset, [Some(&mut key.kid), successor.to.as_mut()])
            }
            Self::Disable(key) | Self::Enable(key) | Self::SetDates { key, .. } => {
                (&key.keyset, [Some(&mut key.kid), None])
            }
            _ => return Ok(()),
        };
        for kid in kids.into_iter().flatten() {
            *kid = client.whole_kid(keyset, kid).await?;
        }
        Ok(())
    }
}

async fn list(client: &Client, keyset: &str) -> Result<(), Failure> {
    let list = client
        .get::<List<KeyView>>(&["keysets", keyset, "keys"])
        .await?;
    let status = client.status(keyset).await;
    client
        .output
        .show(&list, |list| table::keys(&list.value, status.as_ref()))
}

async fn active(client: &Client, keyset: &str, at: Option<Timestamp>) -> Result<(), Failure> {
    let query = [(&AT, at.map(|at| at.to_string()))];
    let key = client
        .get_with(&["keysets", keyset, "getActiveKey"], &query)
        .await?;
    let status = client.status(keyset).await;
    client
        .output
        .show(&key, |key| one_key(key, status.as_ref()))
}

/// With its whole `kid`, which a table may have to cut.
fn one_key(key: &KeyView, status: Option<&StatusView>) -> String {
    let mut text = table::keys(from_ref(key), status);
    if !text.contains(&key.jwk.kid) {
        text += &format!("\n\nIts whole kid is {}", printable(&key.jwk.kid));
    }
    text
}

async fn import_jwks(
    client: &Client,
    caution: &Caution,
    keyset: &str,
    file: &Path,
    r#use: Option<Use>,
) -> Result<(), Failure> {
    let key = base64::standard(input::file(file)?).into();
    let path = ["keysets", keyset, "importJwks"];
    let change = Change::post(&path, &ImportJwksRequest { key, r#use });
    let list: Received<List<KeyView>> = caution.make(client, &change).await?;
    client
        .output
        .show(&list, |list| table::keys(&list.value, None))
}

/// Warns if the keyset has a gap. The change is made, so a status that cannot be read is no
/// failure.
async fn warn_of_gaps(client: &Client, keyset: &str) -> Result<Option<StatusView>, Failure> {
    let status = client.status(keyset).await;
    for warning in status.iter().flat_map(|status| &status.warnings) {
        if warning.is(WarningCode::NoActiveKey) || warning.is(WarningCode::GapAhead) {
            warn(warning)?;
        }
    }
    Ok(status)
}

impl OneKey {
    /// Gives the key that is active afterwards.
    async fn revoke(
        &self,
        client: &Client,
        caution: &Caution,
        successor: Successor,
    ) -> Result<Received<KeyView>, Failure> {
        let request = RotateRequest {
            revoke: Some(true),
            kid: Some(self.kid.clone()),
            to: successor.to,
        };
        let path = ["keysets", &self.keyset, "rotate"];
        let change = Change {
            revokes: true,
            ..Change::post(&path, &request)
        };
        let active = caution.make(client, &change).await?;
        // Version 0.2 changes nothing if the successor was active already.
        if request.to.is_some()
            && !caution.dry_run
            && client.status(&self.keyset).await.and_then(|it| it.active) == request.to
            && client.get::<KeyView>(&self.path()).await?.value.status == Status::Enabled
        {
            return Err(
                "the key in --to is active already, so nothing was revoked; leave --to out".into(),
            );
        }
        if caution.dry_run {
            writeln!(
                stderr(),
                "It would revoke {}, and leave this key active:",
                self.kid
            )?;
        } else {
            writeln!(stderr(), "Revoked {}.", self.kid)?;
        }
        Ok(active)
    }

    async fn set_status(
        &self,
        client: &Client,
        caution: &Caution,
        status: Status,
    ) -> Result<Received<KeyView>, Failure> {
        let request = KeyRequest {
            status: Some(status),
            ..KeyRequest::default()
        };
        self.change(client, caution, &request).await
    }

    async fn change(
        &self,
        client: &Client,
        caution: &Caution,
        request: &KeyRequest,
    ) -> Result<Received<KeyView>, Failure> {
        let path = self.path();
        let answer: Received<Empty> = caution.make(client, &Change::patch(&path, request)).await?;
        match Received::parse(answer.json) {
            Ok(key) => Ok(key),
            // The first release answers with no body.
            Err(_) => client.get(&path).await,
        }
    }

    fn path(&self) -> [&str; 4] {
        ["keysets", &self.keyset, "keys", &self.kid]
    }
}
