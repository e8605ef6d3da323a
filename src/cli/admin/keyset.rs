//! `policy-keys keyset …`.

use std::io::{IsTerminal, Write, stderr, stdin};

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::client::Client;
use super::input::{self, Clearable};
use super::key::Spec;
use super::output::{items, keys_table, span, table, text};
use crate::cli::Failure;
use crate::keyset::{JwksAccess, KeysetName};

#[derive(Subcommand)]
pub enum Command {
    /// List keysets and backups
    List,
    /// Show a keyset's settings and keys
    Show { id: String },
    /// Create a keyset; with --rotate-every it makes its own keys
    Create {
        id: String,
        /// Let services read the active private key. This cannot change later
        #[arg(long)]
        exportable: bool,
        #[command(flatten)]
        settings: Settings,
    },
    /// Change a keyset's settings or rotation policy
    Update {
        id: String,
        #[command(flatten)]
        settings: Settings,
    },
    /// Move a keyset to its backup, or delete a backup for good
    Delete {
        id: String,
        /// Do not ask for the name to be typed. Without a terminal only a backup needs this
        #[arg(long, short)]
        yes: bool,
    },
    /// Bring a backup back
    Restore {
        /// Such as tokens.bak
        backup: String,
        /// Restore it under another id
        #[arg(long = "as", value_name = "ID")]
        id: Option<String>,
    },
}

#[derive(Args)]
pub struct Settings {
    /// The `iss` of its tokens
    #[arg(long)]
    issuer: Option<String>,
    /// The longest that a token may live, such as 1h
    #[arg(long, value_name = "SPAN", value_parser = input::lifetime)]
    max_token_lifetime: Option<i64>,
    /// Who may fetch the JWKS
    #[arg(long, value_name = "WHO", value_parser = input::choice::<JwksAccess>())]
    jwks_access: Option<JwksAccess>,
    /// List public encryption keys in the JWKS
    #[arg(long, value_name = "BOOL")]
    publish_encryption_keys: Option<bool>,
    /// The rotation period, such as 90d, or `none`
    #[arg(long, value_name = "SPAN", value_parser = input::or_none(input::span))]
    rotate_every: Option<Clearable>,
    #[command(flatten, next_help_heading = "The keys that rotation makes")]
    spec: Spec,
}

impl Command {
    pub async fn run(self, client: &Client) -> Result<(), Failure> {
        let keyset = match self {
            Self::List => {
                return client.output.show(
                    &client.list(&["keysets"], &[], usize::MAX).await?,
                    list_table,
                );
            }
            Self::Delete { id, yes } => return delete(client, &id, yes).await,
            Self::Show { id } => client.get(&["keysets", &id]).await?,
            Self::Update { id, settings } => {
                client.patch(&["keysets", &id], &settings.body()?).await?
            }
            Self::Restore { backup, id } => {
                client
                    .post(&["keysets", &backup, "restore"], &json!({ "id": id }))
                    .await?
            }
            Self::Create {
                id,
                exportable,
                settings,
            } => {
                let mut body = settings.body()?;
                (body["id"], body["exportable"]) = (id.into(), exportable.into());
                client.post(&["keysets"], &body).await?
            }
        };
        let active = client.active_kid(&text(&keyset["id"])).await;
        client
            .output
            .show(&keyset, |keyset| details(keyset, &active))
    }
}

impl Settings {
    fn body(&self) -> Result<Value, Failure> {
        let mut body = json!({
            "issuer": self.issuer,
            "maxTokenLifetimeSeconds": self.max_token_lifetime,
            "jwksAccess": self.jwks_access,
            "publishEncryptionKeys": self.publish_encryption_keys,
        });
        let mut policy = json!(self.spec);
        match self.rotate_every {
            Some(Clearable(Some(every))) => {
                policy["everySeconds"] = every.into();
                body["rotation"] = policy;
            }
            _ if self.spec != Spec::default() => {
                return Err(
                    "--use, --kty, --alg, --crv and --size describe the keys that rotation makes; add --rotate-every"
                        .into(),
                );
            }
            Some(Clearable(None)) => body["rotation"] = Value::Null,
            None => {}
        }
        Ok(body)
    }
}

async fn delete(client: &Client, id: &str, confirmed: bool) -> Result<(), Failure> {
    let for_good = KeysetName::parse(id).is_some_and(|name| name.is_bak());
    // A script is asked for --yes only where the step cannot be undone.
    if !confirmed && stdin().is_terminal() {
        let consequence = if for_good {
            "Its keys will be gone for good."
        } else {
            "Its tokens will stop verifying until it is restored."
        };
        write!(stderr(), "{consequence} Type '{id}' to delete it: ")?;
        if stdin()
            .lines()
            .next()
            .transpose()?
            .is_none_or(|typed| typed.trim() != id)
        {
            return Err("that is not its name; nothing was deleted".into());
        }
    } else if !confirmed && for_good {
        return Err("deleting a backup cannot be undone; pass --yes".into());
    }
    client.delete(&["keysets", id]).await?;
    client.output.done(if for_good {
        format!("Deleted {id} for good.")
    } else {
        format!("Deleted {id}. To undo: policy-keys keyset restore {id}.bak")
    })
}

fn list_table(list: &Value) -> String {
    let row = |keyset: &Value| {
        [
            text(&keyset["id"]),
            text(&keyset["keys"][0]["use"]),
            items(&keyset["keys"]).len().to_string(),
            rotation(keyset),
        ]
    };
    table(
        ["ID", "USE", "KEYS", "ROTATION"],
        items(&list["value"]).iter().map(row),
    )
}

fn details(keyset: &Value, active: &Value) -> String {
    let settings = [
        ("Keyset", text(&keyset["id"])),
        ("Issuer", text(&keyset["issuer"])),
        (
            "Longest token lifetime",
            span(&keyset["maxTokenLifetimeSeconds"]),
        ),
        ("Rotation", rotation(keyset)),
        ("JWKS access", text(&keyset["jwksAccess"])),
        (
            "Publishes encryption keys",
            text(&keyset["publishEncryptionKeys"]),
        ),
        ("Exportable", text(&keyset["exportable"])),
    ];
    let keys = match items(&keyset["keys"]) {
        [] => "No keys yet. Add one with: policy-keys key generate, key upload or key add-secret"
            .to_owned(),
        keys => keys_table(keys, active),
    };
    format!(
        "{}\n\n{keys}",
        table(
            ["", ""],
            settings.map(|(name, value)| [name.to_owned(), value])
        )
    )
}

fn rotation(keyset: &Value) -> String {
    keyset.get("rotation").map_or("off".to_owned(), |policy| {
        format!(
            "{} every {}",
            text(&policy["alg"]),
            span(&policy["everySeconds"])
        )
    })
}
