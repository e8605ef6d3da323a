//! Trial signatures, which find a key that cannot sign before a caller does, and notice when it can
//! again.

use futures_util::future::join_all;

use super::Provider;
use super::health::{Due, SignerId};
use crate::crypto::{Algorithm, RemoteKey};

/// Of keys that fail or are suspected to. It bounds the calls to a provider that has lost them all.
const MAX_TRIALS_IN_A_ROUND: usize = 32;

/// The keys of one provider that sign now or are due to.
#[derive(Default)]
pub struct Signers(Vec<(SignerId, RemoteKey, Algorithm)>);

impl Provider {
    /// Takes those of `keys` that are in this provider as the ones to watch from now on.
    pub fn watch<'a>(&self, keys: impl Iterator<Item = (&'a RemoteKey, Algorithm)>) -> Signers {
        let own = keys.filter(|(key, _)| key.provider == self.name);
        let signers: Vec<_> = own
            .map(|(key, alg)| (SignerId::of(key, alg), key.clone(), alg))
            .collect();
        let ids = signers.iter().map(|(id, ..)| id).collect();
        self.health().forget_keys_other_than(&ids);
        Signers(signers)
    }

    /// One round, to be made once a second. It tries the keys that are in doubt, and one idle key.
    pub async fn make_trials(&self, signers: &Signers) {
        let mut idle_keys_to_try = 1;
        loop {
            let all = signers.0.iter();
            let mut due: Vec<_> = all
                .filter_map(|(id, key, alg)| Some((self.health().due(id)?, (key, *alg))))
                .collect();
            due.sort_by_key(|(reason, _)| *reason);
            let first_idle = due.partition_point(|(reason, _)| !matches!(reason, Due::Idle(_)));
            let (in_doubt, idle) = due.split_at(first_idle);
            let chosen = in_doubt
                .iter()
                .take(MAX_TRIALS_IN_A_ROUND)
                .chain(idle.iter().take(idle_keys_to_try));
            let worked = join_all(chosen.map(|(_, (key, alg))| self.try_key(key, *alg))).await;

            // Once some work again, the rest should not each wait for their round.
            if in_doubt.len() <= MAX_TRIALS_IN_A_ROUND
                || !worked[..MAX_TRIALS_IN_A_ROUND].contains(&true)
            {
                return;
            }
            idle_keys_to_try = 0;
        }
    }
}
