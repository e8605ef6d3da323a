//! Where work with keys runs: on the request's own thread, or in a pool.

use std::sync::Arc;

use super::Caller;
use super::Service;
use super::cached::CachedKeyset;
use super::pool::Pool;
use crate::access::Grant;
use crate::crypto::Family;
use crate::error::Result;

/// A token without a `kid` is tried against every key. Up to this many, that is still quick.
const FEW_KEYS: usize = 8;

impl Service {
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
        let start = |service: &Self, caller: &Caller, name: &str| {
            let snapshot = service.snapshot();
            let grant = service.current_grant(&snapshot, caller)?;
            work(service, snapshot.live(name)?, &grant)
        };
        let Some(pool) = pool else {
            return start(self, caller, name);
        };
        let service = self.clone();
        let caller = caller.clone();
        let name = name.to_owned();
        pool.run(move || start(&service, &caller, &name)).await
    }

    /// `None` if handing one signature over would cost more than making it.
    pub(super) fn pool_for_one_signature(&self, name: &str) -> Option<&Pool> {
        let snapshot = self.snapshot();
        let family =
            snapshot
                .find(name)?
                .with_active(self.now(), self.public_url(), |active, _| {
                    // A provider's signature is awaited, and holds no thread.
                    Ok(active
                        .key
                        .provider()
                        .is_none()
                        .then(|| active.key.alg.family()))
                });
        match family.ok()?? {
            Family::Rsa | Family::MlDsa(_) => Some(&self.pools.signing),
            Family::OnCurve(_) | Family::Ecdh | Family::Secret { .. } => None,
        }
    }

    /// `None` if trying every key of the keyset is quick.
    pub(super) fn pool_for_many_keys(&self, name: &str) -> Option<&Pool> {
        let snapshot = self.snapshot();
        let keyset = &snapshot.find(name)?.record.keyset;
        let parts = keyset.settings.also_publish.iter();
        let parts = parts.filter_map(|id| snapshot.find(id.as_str()));
        let joined: usize = parts.map(|part| part.record.keyset.keys.len()).sum();
        let count = keyset.keys.len() + joined;
        (count > FEW_KEYS).then_some(&self.pools.bulk)
    }
}
