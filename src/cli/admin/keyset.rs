//! `policy-keys keyset …`.

use std::io::{IsTerminal, stdin};

use clap::{Args, Subcommand};

use super::input::{self, Clearable};
use super::new_key::Spec;
use crate::api::certificate::CertificateSetting;
use crate::api::envelope::{Empty, List};
use crate::api::keyset::{
    KeysetRequest, KeysetView, RestoreRequest, RotationRequest, RotationView,
};
use crate::api::parameter::{SEARCH, SEVERITY};
use crate::api::status::StatusView;
use crate::cli::Failure;
use crate::cli::remote::change::{self, Caution};
use crate::cli::remote::client::{Change, Client};
use crate::cli::remote::output::{Received, warn};
use crate::cli::remote::table::{self, optional, span, table};
use crate::crypto::Kind;
use crate::keyset::{JwksAccess, KeysetName};
use crate::warning::Severity;

#[derive(Subcommand)]
pub enum Command {
    /// List keysets, deleted ones too
    List {
        /// Only those whose id holds this text
        #[arg(long, value_name = "TEXT")]
        search: Option<String>,
        /// Only those with a warning at least this grave
        #[arg(long, ignore_case = true, value_parser = input::choice::<Severity>())]
        severity: Option<Severity>,
    },
    /// Show a keyset's settings and keys
    Show {
        /// The keyset's id
        id: String,
    },
    /// Create a keyset; with --rotate-every it makes its own keys
    Create {
        /// The keyset's id
        id: String,
        /// Let services read the active private key. This cannot change later
        #[arg(long)]
        exportable: bool,
        #[command(flatten)]
        settings: Settings,
    },
    /// Change a keyset's settings or rotation policy
    Update {
        /// The keyset's id
        id: String,
        #[command(flatten)]
        settings: Settings,
    },
    /// Move a keyset to its .bak, or delete a .bak for good
    Delete {
        /// The keyset's id
        id: String,
    },
    /// Bring a deleted keyset back
    Restore {
        /// Such as tokens.bak
        bak: String,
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
    /// Give each token that has no `jti` a random one
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    add_jti: Option<bool>,
    /// The HSM or KMS to make its key pairs in from now on, or `none`
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    /// Give each key pair that it makes a self-signed certificate, such as 'CN=tokens', or `none`
    #[arg(long, value_name = "SUBJECT")]
    certificate: Option<String>,
    /// How long after its key's start such a certificate ends [default: 10y]
    #[arg(long, value_name = "SPAN", value_parser = input::span, requires = "certificate")]
    certificate_valid_for: Option<i64>,
    /// Other keysets whose public keys its JWKS lists too, with commas between them, or `none`
    #[arg(long, value_name = "KEYSETS", value_delimiter = ',')]
    also_publish: Option<Vec<String>>,
    /// The rotation period, such as 90d, or `none`
    #[arg(long, value_name = "SPAN", value_parser = input::or_none(input::span))]
    rotate_every: Option<Clearable>,
    #[command(flatten, next_help_heading = "The keys that rotation makes")]
    spec: Spec,
}

impl Command {
    pub async fn run(self, client: &Client, caution: &Caution) -> Result<(), Failure> {
        let keyset: Received<KeysetView> = match self {
            Self::List { search, severity } => {
                let filters = [
                    (&SEARCH, search),
                    (&SEVERITY, severity.map(|it| it.to_string())),
                ];
                let list = client.list(&["keysets"], &filters, usize::MAX).await?;
                return client.output.show(&list, list_table);
            }
            Self::Delete { id } => return delete(client, caution, &id).await,
            Self::Show { id } => client.get(&["keysets", &id]).await?,
            Self::Update { id, settings } => {
                let path = ["keysets", &id];
                caution
                    .make(client, &Change::patch(&path, &settings.into_request()?))
                    .await?
            }
            Self::Restore { bak, id } => {
                let path = ["keysets", &bak, "restore"];
                caution
                    .make(client, &Change::post(&path, &RestoreRequest { id }))
                    .await?
            }
            Self::Create {
                id,
                exportable,
                settings,
            } => {
                let request = KeysetRequest {
                    id: Some(id),
                    exportable: Some(exportable),
                    ..settings.into_request()?
                };
                caution
                    .make(client, &Change::post(&["keysets"], &request))
                    .await?
            }
        };
        let status = client
            .status(&keyset.value.id)
            .await
            .filter(|_| !caution.dry_run);
        client
            .output
            .show(&keyset, |keyset| details(keyset, status.as_ref()))
    }
}

impl Settings {
    fn into_request(self) -> Result<KeysetRequest, Failure> {
        Ok(KeysetRequest {
            id: None,
            rotation: self.rotation()?,
            issuer: self.issuer,
            max_token_lifetime_seconds: self.max_token_lifetime,
            jwks_access: self.jwks_access,
            publish_encryption_keys: self.publish_encryption_keys,
            add_jti: self.add_jti.map(Some),
            provider: self.provider.map(|name| (name != "none").then_some(name)),
            certificate: self.certificate.map(|subject| {
                (subject != "none").then_some(CertificateSetting {
                    subject,
                    valid_for_seconds: self.certificate_valid_for,
                })
            }),
            also_publish: self
                .also_publish
                .map(|ids| (ids != ["none"]).then_some(ids)),
            exportable: None,
            keys: None,
            keys_v2: None,
            warnings: None,
            kind: None,
        })
    }

    fn rotation(&self) -> Result<Option<Option<RotationRequest>>, Failure> {
        match self.rotate_every {
            Some(Clearable(Some(seconds))) => Ok(Some(Some(self.spec.every(seconds)))),
            _ if self.spec != Spec::default() => Err("--use, --kty, --alg, --crv and --size \
                                                      describe the keys that rotation makes; add \
                                                      --rotate-every"
                .into()),
            Some(Clearable(None)) => Ok(Some(None)),
            None => Ok(None),
        }
    }
}

async fn delete(client: &Client, caution: &Caution, id: &str) -> Result<(), Failure> {
    let for_good = KeysetName::parse(id).is_some_and(|name| name.is_bak());
    let path = ["keysets", id];
    let change = Change::delete(&path);
    let needs_consent = !caution.yes && !caution.dry_run;
    // The real response has no body, so the warnings come from a dry run.
    if !caution.dry_run && client.has_dry_runs().await? {
        for warning in client.send_change::<Empty>(&change, true).await?.warnings {
            warn(&warning)?;
        }
    }
    // A script is asked for --yes only where the step cannot be undone.
    if needs_consent && stdin().is_terminal() {
        let consequence = if for_good {
            "Its keys will be gone for good."
        } else {
            "Its tokens will stop verifying until it is restored."
        };
        if change::ask(&format!("{consequence} Type '{id}' to delete it:"))? != id {
            return Err("that is not its name; nothing was deleted".into());
        }
    } else if needs_consent && for_good {
        return Err("deleting a backup cannot be undone; pass --yes".into());
    }
    let answer = caution.make_after::<Empty>(client, &change, None).await?;
    client
        .output
        .show(&answer, |_| match (caution.dry_run, for_good) {
            (true, _) => format!("Would delete {id}."),
            (false, true) => format!("Deleted {id} for good."),
            (false, false) => format!("Deleted {id}. To undo: policy-keys keyset restore {id}.bak"),
        })
}

fn list_table(list: &List<KeysetView>) -> String {
    let row = |keyset: &KeysetView| {
        [
            keyset.id.clone(),
            optional(keyset.keys.first().map(|key| key.jwk.r#use)),
            keyset.keys.len().to_string(),
            describe_rotation(keyset.rotation.as_ref()),
        ]
    };
    table(
        ["ID", "USE", "KEYS", "ROTATION"],
        list.value.iter().map(row),
    )
}

fn details(keyset: &KeysetView, status: Option<&StatusView>) -> String {
    // No `..`, so that the compiler asks for a new setting.
    let KeysetView {
        id,
        kind,
        issuer,
        max_token_lifetime_seconds,
        jwks_access,
        publish_encryption_keys,
        exportable,
        rotation,
        add_jti,
        provider,
        certificate,
        also_publish,
        keys,
        keys_v2: _,
    } = keyset;
    let settings = [
        ("Keyset", id.clone()),
        ("Holds", optional(kind.map(Kind::in_words))),
        ("Issuer", issuer.clone()),
        ("Longest token lifetime", span(*max_token_lifetime_seconds)),
        ("Rotation", describe_rotation(rotation.as_ref())),
        ("Provider", optional(provider.as_ref())),
        (
            "Certificates",
            optional(certificate.as_ref().map(describe_certificates)),
        ),
        (
            "Also publishes",
            optional(Some(also_publish.join(", ")).filter(|ids| !ids.is_empty())),
        ),
        ("JWKS access", jwks_access.to_string()),
        (
            "Publishes encryption keys",
            publish_encryption_keys.to_string(),
        ),
        ("Adds a jti", add_jti.to_string()),
        ("Exportable", exportable.to_string()),
    ];
    let settings = table::details(settings);
    let keys = if keys.is_empty() {
        "No keys yet. Add one with: policy-keys key generate, key upload or key add-secret"
            .to_owned()
    } else {
        table::keys(keys, status)
    };
    format!("{settings}\n\n{keys}")
}

fn describe_certificates(setting: &CertificateSetting) -> String {
    let lifetime = optional(setting.valid_for_seconds.map(span));
    format!("{}, for {lifetime}", setting.subject)
}

fn describe_rotation(policy: Option<&RotationView>) -> String {
    match policy {
        Some(policy) => format!("{} every {}", policy.alg, span(policy.every_seconds)),
        None => "off".to_owned(),
    }
}
