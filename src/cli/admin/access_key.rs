//! `policy-keys access-key …`.

use std::io::{Write, stderr};

use clap::Subcommand;

use super::client::Client;
use super::input;
use super::output::{Received, moment, optional, printable, table};
use crate::access::AccessKeyKind;
use crate::api::access_key::{AccessKeyView, NewAccessKey};
use crate::api::envelope::{Empty, List};
use crate::api::parameter::{OF_KEYSET, OF_KIND};
use crate::cli::Failure;
use crate::error::quoted;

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
        #[arg(value_parser = input::choice_of(&AccessKeyKind::CREATABLE))]
        kind: AccessKeyKind,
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

impl Command {
    /// False if it only reads.
    pub fn is_a_change(&self) -> bool {
        !matches!(self, Self::List { .. } | Self::Show { .. })
    }

    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        let key: Received<AccessKeyView> = match self {
            Self::List { kind, keyset } => return list(client, kind, keyset).await,
            Self::Delete { id } => {
                client.delete(&["access-keys", &id]).await?;
                return client.output.done(format!("Deleted the access key {id}."));
            }
            Self::Show { id } => find(client, &id).await?,
            Self::Create { kind, name, keyset } => {
                let request = NewAccessKey { kind, name, keyset };
                let key = client
                    .post::<AccessKeyView>(&["access-keys"], &request)
                    .await?;
                writeln!(
                    stderr(),
                    "Created the access key with the id {}.",
                    printable(&key.value.id)
                )?;
                key
            }
            Self::Regenerate { id } => {
                client
                    .post(&["access-keys", &id, "regenerate"], &Empty {})
                    .await?
            }
        };
        client
            .output
            .show(&key, |key| printable(&optional(key.key.as_ref())))
    }
}

async fn list(
    client: &Client,
    kind: Option<AccessKeyKind>,
    keyset: Option<String>,
) -> Result<(), Failure> {
    let filters = [
        (&OF_KIND, kind.map(|kind| kind.to_string())),
        (&OF_KEYSET, keyset),
    ];
    let mut list = client
        .list::<AccessKeyView>(&["access-keys"], &filters, usize::MAX)
        .await?;
    for entry in &mut list.value.value {
        entry.key = None;
    }
    let without_values = Received::made_of(list.value, list.warnings)?;
    client.output.show(&without_values, list_table)
}

async fn find(client: &Client, id: &str) -> Result<Received<AccessKeyView>, Failure> {
    let list = client.get::<List<AccessKeyView>>(&["access-keys"]).await?;
    match list.value.value.into_iter().find(|key| key.id == id) {
        Some(key) => Received::made_of(key, Vec::new()),
        None => Err(format!(
            "no access key has the id {}; see: policy-keys access-key list",
            quoted(id)
        )
        .into()),
    }
}

fn list_table(list: &List<AccessKeyView>) -> String {
    let row = |key: &AccessKeyView| {
        [
            key.id.clone(),
            key.kind.to_string(),
            optional(key.name.as_ref()),
            optional(key.keyset.as_ref()),
            moment(key.created_at),
        ]
    };
    table(
        ["ID", "KIND", "NAME", "KEYSET", "SINCE"],
        list.value.iter().map(row),
    )
}
