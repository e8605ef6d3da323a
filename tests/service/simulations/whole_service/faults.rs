//! Steps that are no calls: outages, restarts, lost history, and the operator's clean-up.

use std::sync::atomic::Ordering;

use policy_keys::testing::{Call, Trouble};

use super::*;

/// What the run has done to the provider, and seen of it.
#[derive(Default)]
pub struct ProviderState {
    pub is_in_trouble: bool,
    has_had_trouble: bool,
    /// The keys that a keyset may name though they are gone.
    pub lost: BTreeSet<String>,
    /// The keys that a keyset or `.bak` has named at any time.
    pub taken: BTreeSet<String>,
    /// How many keys it had that were never taken, after the last step that was not idle.
    pub strays: usize,
}

impl ProviderState {
    pub fn has_always_worked(&self) -> bool {
        !self.has_had_trouble && self.lost.is_empty()
    }
}

impl World {
    pub(super) async fn cause_a_fault(&mut self) {
        match self.random.below(10) {
            0..=1 => self.restart().await,
            2..=4 => match self.saved.take() {
                Some(saved) => self.lose_history(saved).await,
                None => self.save_tables().await,
            },
            5..=7 if self.is_about(Theme::Access) => self.toggle_an_issuer().await,
            _ if self.is_about(Theme::Provider) => self.disturb_the_provider().await,
            _ => self.restart().await,
        }
    }

    async fn restart(&mut self) {
        self.note("restart", "");
        let server = self.server.take().unwrap();
        let clock = server.clock.clone();
        self.start_server(server.stop().await, clock).await;
    }

    async fn save_tables(&mut self) {
        self.note("save the tables", "");
        self.server().database.save_tables().await;
        self.saved = Some(self.model.clone());
    }

    async fn lose_history(&mut self, saved: Model) {
        self.note("put the tables back", "");
        self.server().database.put_tables_back().await;
        self.patiently(self.server().let_pass(0)).await;
        self.model.go_back_to(saved);
        self.step.lost_history = true;
        // Their keys may have been made since.
        self.tokens.clear();
        // What was destroyed since stays so.
        self.provider
            .lost
            .extend(self.provider.taken.difference(&self.hsm.keys()).cloned());
    }

    async fn toggle_an_issuer(&mut self) {
        let index = self.random.pick(&[0, 0, 1]);
        let was_down = self.issuers[index].is_down.fetch_not(Ordering::SeqCst);
        self.note(
            if was_down {
                "an issuer recovers"
            } else {
                "an issuer fails"
            },
            index,
        );
        // Past the pause between two fetches.
        self.patiently(self.server().let_pass(10)).await;
    }

    async fn disturb_the_provider(&mut self) {
        if self.provider.is_in_trouble && self.random.below(2) == 0 {
            self.note("the provider recovers", "");
            self.hsm.recover();
            self.patiently(self.server().let_pass(10)).await;
            self.provider.is_in_trouble = false;
            return;
        }
        let (call, trouble) = match self.random.below(8) {
            0 => return self.lose_a_key().await,
            1..=2 => return self.destroy_unused_keys().await,
            3 => (None, Trouble::Down),
            4 => (Some(Call::Sign), Trouble::Denied),
            5 => (Some(Call::Generate), Trouble::LostResponse),
            _ => (Some(Call::Find), Trouble::Denied),
        };
        self.note("the provider fails", format!("{call:?} {trouble:?}"));
        match call {
            Some(call) => self.hsm.fail(call, trouble, usize::MAX),
            None => self.hsm.fail_all(trouble),
        }
        (self.provider.is_in_trouble, self.provider.has_had_trouble) = (true, true);
    }

    async fn lose_a_key(&mut self) {
        let id = self.random.pick(self.ids());
        let active = self.server().get(&format!("{id}/getActiveKey")).await.json;
        let key = self
            .server()
            .get(&format!(
                "{id}/keys/{}",
                active["kid"].as_str().unwrap_or("none")
            ))
            .await;
        if let Some(reference) = key.json["reference"].as_str() {
            self.note("the provider loses the active key", id);
            self.hsm.lose_key(reference);
            self.provider.lost.insert(reference.to_owned());
        }
    }

    async fn destroy_unused_keys(&mut self) {
        let outcome = self
            .patiently(self.server().running.unused_keys(true))
            .await;
        self.note("destroy unused keys", format!("{outcome:?}"));
    }
}
