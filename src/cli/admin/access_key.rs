//! `policy-keys access-key …` and `policy-keys audit`.

use std::io::{Write, stderr};

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::client::{Client, Remote};
use super::input;
use super::output::{items, moment, table, text};
use crate::access::AccessKeyKind;
use crate::cli::Failure;
use crate::error::quoted;
use crate::named::Named;

#[derive(Subcommand)]
pub enum Command {
    /// List access keys, without their values
    List {
        /// Only keys of this kind
        #[arg(long, value_parser = input::choice::<AccessKeyKind>())]
        kind: Option<AccessKeyKind>,
        /// Only this keyset's keys
        #[arg(long)]
        keyset: Option<String>,
    },
    /// Print an access key's value
    Show {
        /// As `list` shows it, such as primary
        id: String,
    },
    /// Create an access key and print its value
    Create {
        #[arg(value_parser = ["host", "keyset", "query", "metrics"])]
        kind: String,
        /// Optional for a query key
        name: Option<String>,
        /// The one keyset that a keyset key opens
        #[arg(long)]
        keyset: Option<String>,
    },
    /// Give an access key a new value and print it; the old one stops working
    Regenerate { id: String },
    /// Delete an access key
    Delete { id: String },
}

#[derive(Args)]
pub struct Audit {
    /// Only this keyset's events
    #[arg(long)]
    keyset: Option<String>,
    /// How many events
    #[arg(long, default_value_t = 50)]
    limit: usize,
    #[command(flatten)]
    remote: Remote,
}

impl Command {
    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        let key = match self {
            Self::List { kind, keyset } => {
                let mut list = client
                    .list(
                        &["access-keys"],
                        &[
                            ("kind", kind.map(Named::name)),
                            ("keyset", keyset.as_deref()),
                        ],
                        usize::MAX,
                    )
                    .await?;
                for entry in list["value"]
                    .as_array_mut()
                    .into_iter()
                    .flatten()
                    .filter_map(Value::as_object_mut)
                {
                    entry.shift_remove("key");
                }
                return client.output.show(&list, |list| {
                    rows(
                        list,
                        ["ID", "KIND", "NAME", "KEYSET", "SINCE"],
                        ["id", "kind", "name", "keyset", "createdAt"],
                    )
                });
            }
            Self::Delete { id } => {
                client.delete(&["access-keys", &id]).await?;
                return client.output.done(format!("Deleted the access key {id}."));
            }
            Self::Show { id } => {
                let list = client.get(&["access-keys"]).await?;
                let found = items(&list["value"])
                    .iter()
                    .find(|key| key["id"] == id)
                    .cloned();
                found.ok_or_else(|| {
                    format!(
                        "no access key has the id {}; see: policy-keys access-key list",
                        quoted(&id)
                    )
                })?
            }
            Self::Create { kind, name, keyset } => {
                let key = client
                    .post(
                        &["access-keys"],
                        &json!({ "kind": kind, "name": name, "keyset": keyset }),
                    )
                    .await?;
                writeln!(
                    stderr(),
                    "Created the access key with the id {}.",
                    text(&key["id"])
                )?;
                key
            }
            Self::Regenerate { id } => {
                client
                    .post(&["access-keys", &id, "regenerate"], &json!({}))
                    .await?
            }
        };
        client.output.show(&key, |key| text(&key["key"]))
    }
}

impl Audit {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.remote.connect().await?;
        let events = client
            .list(
                &["audit"],
                &[("keyset", self.keyset.as_deref())],
                self.limit,
            )
            .await?;
        let (header, members) = (
            ["AT", "ACTOR", "ACTION", "KEYSET", "KID", "ACCESS KEY"],
            ["at", "actor", "action", "keyset", "kid", "accessKey"],
        );
        client
            .output
            .show(&events, |events| rows(events, header, members))
    }
}

/// The only numbers in these lists are dates.
fn rows<const N: usize>(list: &Value, header: [&str; N], members: [&str; N]) -> String {
    let cell = |value: &Value| {
        if value.is_number() {
            moment(value)
        } else {
            text(value)
        }
    };
    table(
        header,
        items(&list["value"])
            .iter()
            .map(|entry| members.map(|name| cell(&entry[name]))),
    )
}
