//! `policy-keys whoami`.

use clap::Args;

use super::limits;
use crate::access::{AccessKeyKind, NamedRole, Role};
use crate::api::whoami;
use crate::cli::Failure;
use crate::cli::remote::connection::Remote;
use crate::cli::remote::table::{self, moment};
use crate::named::Named;

#[derive(Args)]
pub struct WhoAmI {
    #[command(flatten)]
    remote: Remote,
}

impl WhoAmI {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.remote.connect().await?;
        let answer = client.get(&["whoami"]).await?;
        client.output.show(&answer, details)
    }
}

fn details(caller: &whoami::WhoAmI) -> String {
    let mut rows = vec![("Actor".to_owned(), caller.actor.clone())];
    for name in &caller.roles {
        let meaning = meaning(name, caller.limits.is_some());
        rows.push(("Role".to_owned(), format!("{name}: {meaning}")));
    }
    if let Some(exp) = caller.exp {
        rows.push(("Expires".to_owned(), moment(exp)));
    }
    rows.extend(limits::rows(caller.limits.as_ref()));
    table::details(rows)
}

/// `name` is the kind of an access key, or a value of the `roles` claim.
fn meaning(name: &str, has_limits: bool) -> String {
    let uses = |which: &str| {
        if has_limits {
            format!("signs within its limits, and verifies, with {which}")
        } else {
            format!("signs anything, verifies, encrypts and decrypts with {which}")
        }
    };
    let role = NamedRole::from_claim(name).map(|named| named.role);
    match (AccessKeyKind::parse_exactly(name), role) {
        (Some(AccessKeyKind::Master), _) | (_, Some(Role::Master)) => "may do everything".into(),
        (Some(AccessKeyKind::Admin), _) | (_, Some(Role::Admin)) => {
            "manages and uses all keysets".into()
        }
        (Some(AccessKeyKind::Host), _) | (_, Some(Role::Host)) => uses("every keyset"),
        (Some(AccessKeyKind::Keyset), _) | (_, Some(Role::Keyset(_))) => uses("one keyset"),
        (Some(AccessKeyKind::Query), _) | (_, Some(Role::Query)) => {
            "reads active keys, and verifies".into()
        }
        (Some(AccessKeyKind::Metrics), _) | (_, Some(Role::Metrics)) => "reads metrics".into(),
        (None, Some(Role::Reader)) => "reads keysets and metrics".into(),
        (None, None) => "a role of a newer release".into(),
    }
}
