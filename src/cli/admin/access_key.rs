//! `policy-keys access-key …`.

use std::io::{Write, stderr};

use clap::{ArgGroup, Args, Subcommand};
use reqwest::Method;
use serde_json::Value;

use super::input::{self, Clearable};
use super::limits::ShortLimits;
use crate::access::AccessKeyKind;
use crate::api::access_key::{AccessKeyChange, AccessKeyView, NewAccessKey};
use crate::api::envelope::{Empty, List};
use crate::api::limits;
use crate::api::parameter::{DELETED, OF_KEYSET, OF_KIND, VALUES};
use crate::cli::Failure;
use crate::cli::remote::change::Caution;
use crate::cli::remote::client::{Client, Refusal};
use crate::cli::remote::output::{Received, printable};
use crate::cli::remote::table::{self, day, moment, optional, table, yes_or_no};
use crate::clock::Timestamp;
use crate::encoding::forgiving::DateMember;
use crate::error::{Code, may_be_a_key, quoted};

#[derive(Subcommand)]
pub enum Command {
    /// List access keys, without their values
    List(Filter),
    /// Print an access key's value; with --json, its limits too
    Show(Chosen),
    /// Create an access key and print its value
    #[command(group(ArgGroup::new("change").multiple(true)))]
    Create {
        /// What it may call
        #[arg(value_parser = input::choice_of(&AccessKeyKind::CREATABLE))]
        kind: AccessKeyKind,
        /// Optional for a query key
        name: Option<String>,
        /// The one keyset that a keyset key opens
        #[arg(long)]
        keyset: Option<String>,
        /// The role of a role key, such as Auditor or 'Owner:shop-*'
        #[arg(long)]
        role: Option<String>,
        /// What it may sign: JSON, a file that holds it, or - for standard input
        #[arg(long, value_name = "JSON|FILE")]
        limits: Option<String>,
        #[command(flatten)]
        short: ShortLimits,
        /// When it stops working: a date, or a span such as 90d
        #[arg(long, value_name = "DATE", value_parser = input::moment)]
        exp: Option<Timestamp>,
    },
    /// Change what an access key may sign, or when it stops working
    #[command(group(ArgGroup::new("change").required(true).multiple(true)))]
    Update {
        #[command(flatten)]
        key: Chosen,
        /// New limits in place of the old: JSON, a file that holds it, or `none`
        #[arg(long, value_name = "JSON|FILE", group = "change")]
        limits: Option<String>,
        #[command(flatten)]
        short: ShortLimits,
        /// A date, a span such as 90d, or `none`
        #[arg(long, value_name = "DATE", group = "change")]
        #[arg(value_parser = input::or_none(input::moment))]
        exp: Option<Clearable>,
    },
    /// Give an access key a new value and print it; the old one stops working
    Regenerate(Chosen),
    /// Delete an access key
    Delete(Chosen),
}

#[derive(Args)]
pub struct Filter {
    /// Only keys of this kind
    #[arg(long, value_parser = input::choice::<AccessKeyKind>())]
    kind: Option<AccessKeyKind>,
    /// Only the keys of this keyset or .bak
    #[arg(long)]
    keyset: Option<String>,
    /// The keys of deleted keysets, which would work again after a restore
    #[arg(long)]
    deleted: bool,
}

/// One access key, as a person names it.
#[derive(Args)]
pub struct Chosen {
    /// Its id or its name; --kind and --keyset choose among keys of one name
    #[arg(value_name = "ID|NAME")]
    id_or_name: String,
    #[command(flatten)]
    filter: Filter,
}

impl Command {
    /// False if it only reads.
    pub fn is_a_change(&self) -> bool {
        !matches!(self, Self::List(_) | Self::Show(_))
    }

    pub async fn run(self, client: &Client, caution: &Caution) -> Result<(), Failure> {
        let key: Received<AccessKeyView> = match self {
            Self::List(filter) => {
                let mut list = filter.list(client).await?;
                // An earlier release sends the values all the same.
                for entry in &mut list.value.value {
                    entry.key = None;
                }
                let without_values = Received::made_of(list.value, list.warnings)?;
                return client.output.show(&without_values, list_table);
            }
            Self::Delete(key) => {
                caution.confirm(client, "Whoever uses it is locked out at once.")?;
                let delete = async |id: &str| client.delete(&["access-keys", id]).await;
                key.with_id(client, delete).await?;
                let done = format!("Deleted the access key {}.", key.id_or_name);
                return client.output.done(done);
            }
            Self::Update {
                key,
                limits,
                short,
                exp,
            } => return update(client, &key, limits, &short, exp).await,
            Self::Show(key) => key.with_value(client).await?,
            Self::Create {
                kind,
                name,
                keyset,
                role,
                limits,
                short,
                exp,
            } => {
                let limits = limits.as_deref().map(read_limits).transpose()?;
                let request = NewAccessKey {
                    kind,
                    name,
                    keyset,
                    role,
                    limits: short.apply_to(limits)?.map(Some),
                    exp: exp.map(|at| DateMember(Some(at))),
                };
                let created = create(client, &request).await?;
                let id = printable(&created.value.id);
                writeln!(stderr(), "Created the access key with the id {id}.")?;
                created
            }
            Self::Regenerate(key) => {
                caution.confirm(client, "Whoever uses the old value is locked out at once.")?;
                let regenerate = async |id: &str| {
                    let path = ["access-keys", id, "regenerate"];
                    client.post(&path, &Empty {}).await
                };
                key.with_id(client, regenerate).await?
            }
        };
        client
            .output
            .show(&key, |key| printable(&optional(key.key.as_ref())))
    }
}

impl Filter {
    async fn list(&self, client: &Client) -> Result<Received<List<AccessKeyView>>, Failure> {
        let filters = [
            (&OF_KIND, self.kind.map(|kind| kind.to_string())),
            (&OF_KEYSET, self.keyset.clone()),
            (&DELETED, self.deleted.then(|| true.to_string())),
            (&VALUES, Some(false.to_string())),
        ];
        let mut list: Received<List<AccessKeyView>> =
            client.get_with(&["access-keys"], &filters).await?;
        // An earlier release ignores the parameter, and its keys that work must not be taken for these.
        let is_of_a_bak =
            |key: &AccessKeyView| key.keyset.as_ref().is_some_and(|name| name.contains('.'));
        list.value
            .value
            .retain(|key| !self.deleted || is_of_a_bak(key));
        Ok(list)
    }
}

impl Chosen {
    /// Tries it as an id first, since finding a name means reading every key. That also reaches an
    /// admin key whose record is damaged.
    async fn with_id<T>(
        &self,
        client: &Client,
        call: impl AsyncFn(&str) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let is_narrowed =
            self.filter.kind.is_some() || self.filter.keyset.is_some() || self.filter.deleted;
        // A key's value must not end up in a URL.
        if !is_narrowed && !may_be_a_key(&self.id_or_name) && !self.id_or_name.starts_with('.') {
            match call(&self.id_or_name).await {
                Err(failure) if Refusal::has_code(&failure, Code::AccessKeyNotFound) => {}
                // That is what a scoped caller gets for an id that is not theirs.
                Err(failure) if Refusal::has_code(&failure, Code::Forbidden) => {}
                outcome => return outcome,
            }
        }
        call(&self.find(client).await?.id).await
    }

    async fn with_value(&self, client: &Client) -> Result<Received<AccessKeyView>, Failure> {
        let listed = self.find(client).await?;
        // An earlier release lists the values, and has no call for one key.
        if listed.key.is_some() {
            return Received::made_of(listed, Vec::new());
        }
        let read: Received<AccessKeyView> = client.get(&["access-keys", &listed.id]).await?;
        if read.value.key.is_none() && !client.output.json {
            return Err("only an Owner sees a value, and a hardened service shows it only once; regenerate the key to get a new one".into());
        }
        Ok(read)
    }

    async fn find(&self, client: &Client) -> Result<AccessKeyView, Failure> {
        let wanted = &self.id_or_name;
        let mut keys = self.filter.list(client).await?.value.value;
        if keys.iter().any(|key| key.id == *wanted) {
            keys.retain(|key| key.id == *wanted);
        } else {
            let folded = wanted.to_lowercase();
            keys.retain(|key| {
                key.name
                    .as_ref()
                    .is_some_and(|it| it.to_lowercase() == folded)
            });
        }
        match keys.len() {
            1 => Ok(keys.remove(0)),
            0 => Err(format!(
                "no access key has the id or name {}; see: policy-keys access-key list, or add \
                 --deleted for one of a deleted keyset ({})",
                quoted(wanted),
                Code::AccessKeyNotFound.name()
            )
            .into()),
            count => Err(format!(
                "{count} access keys are named {}; add --kind or --keyset, or give the id that \
                 `policy-keys access-key list` shows",
                quoted(wanted)
            )
            .into()),
        }
    }
}

/// Checked here, and given as the service will show them.
fn read_limits(argument: &str) -> Result<Value, Failure> {
    let sent = input::json(argument, "--limits")?;
    super::limits::refuse_null(&sent)?;
    let read = limits::read(Some(sent))?;
    Ok(read.as_deref().map(limits::show).unwrap_or_default())
}

/// Makes sure that the new key has its limits and expiry.
pub async fn create(
    client: &Client,
    request: &NewAccessKey,
) -> Result<Received<AccessKeyView>, Failure> {
    let created = client
        .post::<AccessKeyView>(&["access-keys"], request)
        .await?;
    let key = &created.value;
    let id = printable(&key.id);
    // An older release skips both fields, and makes a key that may sign anything for good.
    if key.limits != request.limits.clone().flatten()
        || key.exp != request.exp.and_then(|date| date.0)
    {
        let cause = "the service did not take --limits or --exp; upgrade every replica first";
        return Err(match client.delete(&["access-keys", &key.id]).await {
            Ok(()) => format!("{cause}. The new key was deleted again").into(),
            Err(failure) => format!("{cause}. Delete the new key {id} by hand: {failure}").into(),
        });
    }
    Ok(created)
}

async fn update(
    client: &Client,
    key: &Chosen,
    limits: Option<String>,
    short: &ShortLimits,
    exp: Option<Clearable>,
) -> Result<(), Failure> {
    let limits = match limits.as_deref() {
        None if short.is_empty() => None,
        None => Some(key.find(client).await?.limits),
        Some("none") => Some(None),
        Some(argument) => Some(Some(read_limits(argument)?)),
    };
    let limits = limits.map(|limits| short.apply_to(limits)).transpose()?;
    let change = AccessKeyChange::new(limits, exp.map(|Clearable(at)| at));
    let patch = async |id: &str| {
        client
            .call(Method::PATCH, &["access-keys", id], &change)
            .await
    };
    let updated: Received<AccessKeyView> = key.with_id(client, patch).await?;
    let without_value = AccessKeyView {
        key: None,
        ..updated.value
    };
    let answer = Received::made_of(without_value, updated.warnings)?;
    client.output.show(&answer, details)
}

fn details(key: &AccessKeyView) -> String {
    let rows = [
        ("Access key", optional(key.name.as_ref())),
        ("Id", key.id.clone()),
        ("Kind", key.kind.to_string()),
        ("Keyset", optional(key.keyset.as_ref())),
        ("Role", optional(key.role.as_ref())),
        ("Expires", moment(key.exp)),
    ];
    let rows = rows.map(|(name, value)| (name.to_owned(), value));
    let limits = super::limits::rows(key.limits.as_ref());
    table::details(rows.into_iter().chain(limits))
}

fn list_table(list: &List<AccessKeyView>) -> String {
    let row = |key: &AccessKeyView| {
        [
            key.id.clone(),
            key.kind.to_string(),
            optional(key.name.as_ref()),
            optional(key.keyset.as_ref().or(key.role.as_ref())),
            yes_or_no(key.limits.is_some()),
            day(key.exp),
            day(key.last_used_at),
        ]
    };
    table(
        [
            "ID",
            "KIND",
            "NAME",
            "KEYSET OR ROLE",
            "LIMITS",
            "EXPIRES",
            "LAST USED",
        ],
        list.value.iter().map(row),
    )
}
