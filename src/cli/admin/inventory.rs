//! `policy-keys key list --all`: every key, for a review of what is in use.

use serde::Serialize;

use crate::api::envelope::List;
use crate::api::key::KeyView;
use crate::api::keyset::ListedKeyset;
use crate::api::parameter::EXPAND;
use crate::cli::Failure;
use crate::cli::remote::client::Client;
use crate::cli::remote::output::Received;
use crate::cli::remote::table::{optional, short_kid, state, table};
use crate::clock::{Clock, DAY};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Entry<'a> {
    keyset: &'a str,
    state: &'static str,
    /// In bits.
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<usize>,
    age_seconds: i64,
    #[serde(flatten)]
    key: &'a KeyView,
}

pub async fn show(client: &Client) -> Result<(), Failure> {
    let with_status = [(&EXPAND, Some("status".to_owned()))];
    let keysets = client
        .list::<ListedKeyset>(&["keysets"], &with_status, usize::MAX)
        .await?;
    let now = Clock::system().now();
    let mut entries = Vec::new();
    for ListedKeyset { keyset, status } in &keysets.value.value {
        entries.extend(keyset.keys.iter().map(|key| Entry {
            keyset: &keyset.id,
            state: state(key, status.as_ref()),
            size: key.jwk.bits(),
            age_seconds: (now - key.created_at).max(0),
            key,
        }));
    }
    let header = ["KEYSET", "KID", "ALG", "SIZE", "AGE", "STATE", "PROVIDER"];
    let list = Received::made_of(List::from(entries), keysets.warnings.clone())?;
    client
        .output
        .show(&list, |list| table(header, list.value.iter().map(cells)))
}

fn cells(entry: &Entry<'_>) -> [String; 7] {
    [
        entry.keyset.to_owned(),
        short_kid(&entry.key.jwk.kid),
        entry.key.jwk.alg.to_string(),
        optional(entry.size),
        format!("{}d", entry.age_seconds / DAY),
        entry.state.to_owned(),
        optional(entry.key.provider.as_ref()),
    ]
}
