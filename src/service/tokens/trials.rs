//! Finding out whether the keys in providers can sign, without waiting for a caller to try.

use std::time::Duration;

use super::Tokens;
use crate::provider::{Provider, Signers};

const ROUND: Duration = Duration::from_secs(1);
/// Keys also take their turns by their dates alone, without any change to the snapshot.
const LIST_KEYS_EVERY: Duration = Duration::from_secs(30);

impl Tokens {
    /// Runs until it is dropped.
    pub(super) async fn keep_trying_keys(&self, provider: &Provider) {
        let clock = self.replica.clock();
        let mut signers = Signers::default();
        // The version of the snapshot that they were listed from, and when.
        let mut listed = None;
        loop {
            let began = clock.steady();
            let snapshot = self.replica.snapshot_to_keep();
            let is_current =
                |(version, at)| version == snapshot.version() && began - at < LIST_KEYS_EVERY;
            if !listed.is_some_and(is_current) {
                let now = self.replica.now();
                let live = snapshot.keysets("").filter(|record| !record.name.is_bak());
                signers = provider.watch(live.flat_map(|record| record.keyset.remote_signers(now)));
                listed = Some((snapshot.version(), began));
            }
            drop(snapshot);
            provider.make_trials(&signers).await;
            clock.sleep_until(began + ROUND).await;
        }
    }
}
