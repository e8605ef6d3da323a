//! Where work with keys runs: on the request's own thread, or in a pool.

use std::sync::Arc;

use super::Tokens;
use crate::access::Grant;
use crate::crypto::{Algorithm, Family};
use crate::error::Result;
use crate::service::auth::Caller;
use crate::service::pool::Pool;
use crate::service::snapshot::CachedKeyset;

/// A token without a `kid` is tried against every key. Up to this many, that is still quick.
const FEW_KEYS: usize = 8;
/// From this many signatures on, a batch takes far longer than starting a thread does.
const LONG_BATCH: usize = 256;
const LONG_BATCH_OF_SLOW_SIGNATURES: usize = 8;

impl Tokens {
    /// Runs `work` on a live keyset: in `pool`, or with none, here and now.
    ///
    /// The caller and the keyset are looked up only when the work starts, since the access key or
    /// the signing key may be revoked while it waits.
    pub(super) async fn use_keys<T: Send + 'static>(
        self: &Arc<Self>,
        pool: Option<&Pool>,
        caller: &Arc<Caller>,
        name: &str,
        work: impl FnOnce(&Self, &CachedKeyset, &Arc<Grant>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let start = |this: &Self, caller: &Caller, name: &str| {
            let snapshot = this.replica.snapshot();
            let grant = this.auth.current_grant(&snapshot, caller)?;
            work(this, snapshot.live(name)?, &grant)
        };
        let Some(pool) = pool else {
            return start(self, caller, name);
        };
        let (this, waiting, name) = (self.clone(), caller.clone(), name.to_owned());
        pool.run(caller.actor(), move || start(&this, &waiting, &name))
            .await
    }

    /// Does `sign` on each item. A long batch gets the cores that are idle.
    pub(super) fn sign_each<T: Send>(
        &self,
        alg: Algorithm,
        items: &mut [T],
        sign: impl Fn(&mut T) -> Result<()> + Sync,
    ) -> Result<()> {
        let long = if is_slow_to_sign(alg) {
            LONG_BATCH_OF_SLOW_SIGNATURES
        } else {
            LONG_BATCH
        };
        if items.len() < long {
            items.iter_mut().try_for_each(sign)
        } else {
            self.pools.bulk.spread(items, sign)
        }
    }

    /// `None` if handing one signature over would cost more than making it.
    pub(super) fn pool_for_one_signature(&self, name: &str, kid: Option<&str>) -> Option<&Pool> {
        let snapshot = self.replica.snapshot();
        let cached = snapshot.find(name)?;
        let is_slow = cached.with_active(
            self.replica.now(),
            self.replica.public_url(),
            |active, _| {
                let named = kid.filter(|kid| *kid != active.key.kid);
                let key = named.map_or(Ok(&active.key), |kid| cached.record.keyset.key(kid))?;
                // A provider's signature is awaited, and holds no thread.
                Ok(key.provider().is_none() && is_slow_to_sign(key.alg))
            },
        );
        is_slow.ok()?.then_some(&self.pools.signing)
    }

    /// `None` if trying every key of the keyset is quick.
    pub(super) fn pool_for_many_keys(&self, name: &str) -> Option<&Pool> {
        let snapshot = self.replica.snapshot();
        let keyset = &snapshot.find(name)?.record.keyset;
        let parts = keyset.settings.also_publish.iter();
        let parts = parts.filter_map(|id| snapshot.find(id.as_str()));
        let joined: usize = parts.map(|part| part.record.keyset.keys.len()).sum();
        let count = keyset.keys.len() + joined;
        (count > FEW_KEYS).then_some(&self.pools.bulk)
    }
}

/// Whether a signature takes hundreds of microseconds.
pub(super) fn is_slow_to_sign(alg: Algorithm) -> bool {
    match alg.family() {
        Family::Rsa | Family::MlDsa(_) => true,
        Family::OnCurve(_) | Family::Ecdh | Family::Secret { .. } => false,
    }
}
