//! `policy-keys whoami`.

use clap::Args;

use super::limits;
use crate::access::{AccessKeyKind, NamedRole, Role, Scope};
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

pub fn details(caller: &whoami::WhoAmI) -> String {
    let mut rows = vec![("Actor".to_owned(), caller.actor.clone())];
    rows.extend(
        caller
            .actor_name
            .clone()
            .map(|name| ("Person".to_owned(), name)),
    );
    for name in &caller.roles {
        let meaning = meaning(
            name,
            (caller.roles.len() == 1).then_some(caller.limits.is_some()),
        );
        rows.push(("Role".to_owned(), format!("{name}: {meaning}")));
    }
    if !caller.rules.is_empty() {
        rows.push(("Trust rules".to_owned(), caller.rules.join(", ")));
    }
    if let Some(exp) = caller.exp {
        rows.push(("Expires".to_owned(), moment(exp)));
    }
    rows.extend(limits::rows(caller.limits.as_ref()));
    table::details(rows)
}

/// `name` is a role, or the kind of an access key. Of several roles, it is not known which have limits.
fn meaning(name: &str, has_limits: Option<bool>) -> String {
    let (role, keysets) = match (AccessKeyKind::parse_exactly(name), NamedRole::parse(name)) {
        (Some(AccessKeyKind::Keyset), _) => (Role::Signer, "one keyset".to_owned()),
        (Some(kind), _) if let Some(role) = kind.role() => (role, "every keyset".to_owned()),
        (_, Ok(NamedRole { role, scope, .. })) => match scope {
            Scope::All => (role, "every keyset".to_owned()),
            Scope::One(_) => (role, "one keyset".to_owned()),
            Scope::Prefix(start) => (role, format!("the keysets whose id begins with {start}")),
        },
        _ => return "a role of a newer release".to_owned(),
    };
    match role {
        Role::Owner => format!("may do everything with {keysets}"),
        Role::Admin => "manages and uses all keysets".to_owned(),
        Role::Auditor => format!("reads the settings, credentials and audit trail of {keysets}"),
        Role::Reader => format!("reads {keysets}"),
        Role::Signer if has_limits.is_none() => format!("signs and verifies with {keysets}"),
        Role::Signer if has_limits == Some(true) => {
            format!("signs within its limits, and verifies, with {keysets}")
        }
        Role::Signer => format!("signs anything, verifies, encrypts and decrypts with {keysets}"),
        Role::Query => "reads active keys, and verifies".to_owned(),
        Role::Metrics => "reads metrics".to_owned(),
    }
}
