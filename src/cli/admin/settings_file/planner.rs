//! Who is applying. Credentials have no dry run, so what the service would refuse for its scope is found
//! here, before the first change.

use super::file::Object;
use crate::access::{AccessKeyKind, NamedRole, Operation, Scope, Scopes};
use crate::api::limits;
use crate::api::whoami::WhoAmI;
use crate::cli::Failure;
use crate::cli::remote::client::Client;
use crate::named::Named;
use crate::warning::Warning;

pub struct Planner<'a> {
    pub client: &'a Client,
    pub caller: WhoAmI,
    pub prunes: bool,
    is_dry_run: bool,
    /// Where the caller may change credentials.
    owned: Scopes,
    /// Where they may change keysets.
    managed: Scopes,
    /// Where they may read credentials.
    readable: Scopes,
}

impl<'a> Planner<'a> {
    pub async fn new(client: &'a Client, prunes: bool, is_dry_run: bool) -> Result<Self, Failure> {
        let caller: WhoAmI = client.get(&["whoami"]).await?.value;
        let names = caller
            .roles
            .iter()
            .map(|name| match AccessKeyKind::parse_exactly(name) {
                Some(AccessKeyKind::Master) => "Owner",
                Some(AccessKeyKind::Admin) => "TrustFrameworkKeySet.ReadWrite.All",
                _ => name,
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
            managed: Operation::UpdateKeyset.scopes(&roles),
            owned,
            readable,
        })
    }

    /// Whether `--prune` reaches a credential of this scope.
    pub fn prunes_in(&self, scope: &Scope) -> bool {
        self.prunes && self.reach().hold(scope)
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
        self.refuse_unless(self.owned.hold(scope))
    }

    /// Like `check_may_change`, for a keyset, or for one that is to be published by another.
    pub fn check_may_manage(&self, keyset: &str) -> Result<(), Failure> {
        self.refuse_unless(self.managed.cover(keyset))
    }

    fn refuse_unless(&self, is_allowed: bool) -> Result<(), Failure> {
        if is_allowed || self.is_dry_run {
            Ok(())
        } else {
            Err("that change needs the role Owner; try --dry-run".into())
        }
    }

    /// For a null in the field `limits` as a file has it. The service never sees one, so it cannot warn.
    pub fn warn_of_null(
        &self,
        members: &Object,
        can_lift_limits: bool,
    ) -> Result<Option<Warning>, Failure> {
        let sent = members
            .iter()
            .find(|(name, _)| name.trim().eq_ignore_ascii_case("limits"));
        let sent = sent
            .map(|(_, limits)| limits)
            .filter(|it| !(it.is_null() && can_lift_limits));
        match sent.and_then(limits::warn_of_null) {
            Some(warning) if self.caller.hardened => Err(warning.message.into()),
            warning => Ok(warning),
        }
    }

    /// Whether `--prune` must spare this rule. One that is narrower than the caller's own reach is not needed,
    /// or a team could hide a rule from those above it by letting it match their tokens.
    pub fn needs_rule(&self, name: &str, scope: &Scope) -> bool {
        let is_wider = |own: &Scope| own.holds(scope) && own != scope;
        self.uses_rule(name) && !self.reach().iter().any(is_wider)
    }

    /// An owner who also audits other teams prunes only their own.
    fn reach(&self) -> &Scopes {
        if self.owned.is_empty() {
            &self.readable
        } else {
            &self.owned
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
