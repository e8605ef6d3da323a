//! `policy-keys export`.

use std::io::{Write, stderr, stdout};

use clap::Args;
use serde_json::{Value, json};

use super::file::Object;
use super::step::list_access_keys;
use super::{keysets, trust_rules};
use crate::access::AccessKeyKind;
use crate::api::access_key::AccessKeyView;
use crate::api::envelope::List;
use crate::api::keyset::KeysetView;
use crate::api::trust_rule::TrustRuleView;
use crate::cli::Failure;
use crate::cli::remote::client::{Client, Refusal};
use crate::cli::remote::connection::Remote;
use crate::cli::remote::output::warn;
use crate::encoding::{date, toml_file};
use crate::error::Code;
use crate::service::DEFAULT;

#[derive(Args)]
#[command(
    after_help = "It prints TOML, or JSON with --json. The file holds no key and no secret, so it \
                  is no backup."
)]
pub struct Export {
    #[command(flatten)]
    remote: Remote,
}

impl Export {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.remote.connect_as_master().await?;
        let mut file = json!({ "keysets": export_keysets(&client).await? });
        match client.get::<List<TrustRuleView>>(&["trust-rules"]).await {
            Ok(rules) => {
                for warning in &rules.warnings {
                    warn(warning)?;
                }
                let entry =
                    |rule: &TrustRuleView| (rule.name.clone(), trust_rules::settings_of(rule));
                file["trustRules"] = rules.value.value.iter().map(entry).collect();
                file["accessKeys"] = export_access_keys(&client).await?;
            }
            Err(failure) if Refusal::has_code(&failure, Code::Forbidden) => writeln!(
                stderr(),
                "warning: trust rules and access keys are left out, since they need the role Auditor or Owner"
            )?,
            Err(failure) => return Err(failure),
        }
        if client.output.json {
            return Ok(writeln!(stdout(), "{file:#}")?);
        }
        let file = toml_file::from_json(&file)
            .ok_or("a limit or a rule holds a value that TOML cannot; use --json")?;
        Ok(write!(stdout(), "{}", toml::to_string(&file)?)?)
    }
}

async fn export_keysets(client: &Client) -> Result<Object, Failure> {
    let list = client
        .list::<KeysetView>(&["keysets"], &[], usize::MAX)
        .await?;
    for warning in &list.warnings {
        warn(warning)?;
    }
    let mut live = list.value.value;
    live.retain(|keyset| !keyset.id.ends_with(".bak"));
    let Some(first) = live.first() else {
        return Ok(Object::new());
    };
    let issuer_prefix = client.issuer_prefix(&first.id).await?;
    let entry = |keyset: &KeysetView| {
        let mut settings = keysets::settings_of(keyset);
        if keyset.issuer.strip_prefix(&issuer_prefix) == Some(&keyset.id) {
            settings.shift_remove("issuer");
        }
        // On a new installation this keyset rotates, unless the file says that it does not.
        if keyset.id.eq_ignore_ascii_case(DEFAULT) {
            settings.entry("rotation").or_insert(false.into());
        }
        (keyset.id.clone(), settings.into())
    };
    Ok(live.iter().map(entry).collect())
}

async fn export_access_keys(client: &Client) -> Result<Value, Failure> {
    let mut keys = list_access_keys(client, None).await?;
    keys.retain(|key| AccessKeyKind::CREATABLE.contains(&key.kind) && key.name.is_some());
    let entry = |key: AccessKeyView| {
        let members = [
            ("kind", json!(key.kind)),
            ("keyset", json!(key.keyset)),
            ("name", json!(key.name)),
            ("role", json!(key.role)),
            ("exp", json!(key.exp.map(date::display))),
            ("limits", json!(key.limits)),
        ];
        Value::from_iter(members.into_iter().filter(|(_, value)| !value.is_null()))
    };
    Ok(keys.into_iter().map(entry).collect())
}
