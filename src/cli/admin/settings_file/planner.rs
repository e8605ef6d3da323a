//! Who is applying. Credentials have no dry run, so what the service would refuse for its scope is found
//! here, before the first change.

use crate::access::{AccessKeyKind, NamedRole, Operation, Scope, Scopes};
use crate::api::whoami::WhoAmI;
use crate::cli::Failure;
use crate::cli::remote::client::Client;
use crate::named::Named;

pub struct Planner<'a> {
    pub client: &'a Client,
    pub caller: WhoAmI,
    pub prunes: bool,
    is_dry_run: bool,
    /// Where the caller may change credentials.
    owned: Scopes,
    /// Where the caller may read them.
    readable: Scopes,
}

impl<'a> Planner<'a> {
    pub async fn new(client: &'a Client, prunes: bool, is_dry_run: bool) -> Result<Self, Failure> {
        let caller: WhoAmI = client.get(&["whoami"]).await?.value;
        let names = caller.roles.iter().map(|name| {
            if name == AccessKeyKind::Master.name() {
                "Owner"
            } else {
                name
            }
        });
        let roles = Vec::from_iter(names.flat_map(NamedRole::parse));
        let (owned, readable) = (
            Operation::PutTrustRule.scopes(&roles),
            Operation::ListTrustRules.scopes(&roles),
        );
        Ok(Self {
            client,
            caller,
            prunes,
            is_dry_run,
            owned,
            readable,
        })
    }

    /// Whether `--prune` reaches a credential of this scope. An owner who also audits other teams prunes
    /// only their own.
    pub fn prunes_in(&self, scope: &Scope) -> bool {
        let reach = if self.owned.is_empty() {
            &self.readable
        } else {
            &self.owned
        };
        self.prunes && reach.hold(scope)
    }

    /// Refuses a credential that the caller cannot see, and so could not tell from one that is missing.
    pub fn check_sees(&self, scope: &Scope) -> Result<(), Failure> {
        if self.readable.hold(scope) {
            Ok(())
        } else {
            Err("it is outside your scope".into())
        }
    }

    /// Refuses a change that the caller may only plan.
    pub fn check_may_change(&self, scope: &Scope) -> Result<(), Failure> {
        if self.is_dry_run || self.owned.hold(scope) {
            Ok(())
        } else {
            Err("changing it needs the role Owner; try --dry-run".into())
        }
    }

    /// Whether the caller's own token is accepted by this rule. Version 0.2 names it only in the actor.
    pub fn uses_rule(&self, name: &str) -> bool {
        self.caller.rules.iter().any(|it| it == name)
            || self.caller.actor.starts_with(&format!("rule:{name}/"))
    }

    pub fn sees_everything(&self) -> bool {
        self.readable.is_all()
    }
}
