//! What admins and operators ask about providers: their state, adopting a key, and unused keys.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::join_all;

use super::{Admin, ChangeContext};
use crate::api::audit::AuditAction;
use crate::api::envelope::Warned;
use crate::api::key::KeyView;
use crate::api::provider::{AdoptRequest, ProviderView};
use crate::clock::Timestamp;
use crate::crypto::{Handle, Material, PublicKey, Use};
use crate::error::{Code, Error, Result};
use crate::import::NewKey;
use crate::keyset::{KeyOrder, Keyset, KnownProviders, OrderState};
use crate::provider::Provider;
use crate::service::snapshot::Snapshot;
use crate::store::DATABASE_TIMEOUT;
use crate::warning::{Warning, WarningCode};

/// A key that this database had made, and no longer needs.
pub struct UnusedKey {
    order: KeyOrder,
    pub handle: Handle,
}

impl Admin {
    /// Asks each of them now.
    pub async fn list_providers(&self) -> Vec<ProviderView> {
        let ask = async |provider: &Provider| ProviderView {
            name: provider.name.clone(),
            r#type: provider.r#type.to_string(),
            reachable: provider.ping().await,
        };
        join_all(self.providers.iter().map(ask)).await
    }

    /// Adds a key that is in a provider already, after one trial signature.
    pub async fn adopt_key(
        &self,
        context: &ChangeContext<'_>,
        request: AdoptRequest,
    ) -> Result<Warned<KeyView>> {
        let provider = self.providers.named(request.provider.trim())?;
        if request.r#use == Some(Use::Enc) {
            return Err(Error::invalid(
                "a key in a provider is for the use 'sig' alone",
            ));
        }
        if let Some(cached) = self.replica.snapshot().find(context.keyset) {
            cached.record.keyset.check_may_hold_remote_keys()?;
        }
        let choose = |public: &PublicKey| public.choose_algorithm(request.alg, Use::Sig);
        let (remote, alg) = provider.try_out(request.reference.trim(), choose).await?;
        let key = request.options().apply(NewKey {
            alg: Some(alg),
            ..NewKey::bare(Arc::new(Material::Remote(remote.clone())))
        });
        self.change(context, |snapshot, transaction| {
            let record = &snapshot.live(context.keyset)?.record;
            let after = transaction.edit(record, |edit| Ok(edit.adopt(key.clone())?))?;
            // Once it has been adopted, it is never again ours to destroy.
            for order in snapshot.orders.all() {
                if reference_of(order) == remote.handle.reference {
                    transaction.delete_order(order);
                }
            }
            Ok(Warned {
                value: after.record.keyset.key(&after.value)?.into(),
                warnings: after.warnings,
            })
        })
        .await
    }

    /// The keys that this database had the provider make, and that no keyset needs.
    pub async fn unused_keys(&self, provider: &str) -> Result<Vec<UnusedKey>> {
        let provider = self.providers.named(provider)?;
        let snapshot = self.replica.snapshot_to_keep();
        let now = self.replica.now();
        let needed = references_in_use(&snapshot, now)?;
        let mut unused = Vec::new();
        for order in snapshot.orders.all() {
            if order.provider != provider.name || !order.is_settled_at(now) {
                continue;
            }
            let handle = match &order.state {
                OrderState::Ready(key) | OrderState::Stored(key) => Some(key.handle.clone()),
                OrderState::Making | OrderState::Unanswered => {
                    provider.find_generated(&order.key_name()).await?
                }
                OrderState::Failed => None,
            };
            if let Some(handle) = handle.filter(|it| !needed.contains(it.reference.as_str())) {
                let order = order.clone();
                unused.push(UnusedKey { order, handle });
            }
        }
        unused.sort_by_key(|key| key.order.began_at);
        Ok(unused)
    }

    /// Looks once more whether the key is unused, and says whether it was.
    pub async fn destroy_unused_key(&self, key: &UnusedKey) -> Result<bool> {
        let UnusedKey { order, handle } = key;
        self.replica.follow(DATABASE_TIMEOUT).await?;
        let snapshot = self.replica.snapshot_to_keep();
        let is_needed =
            references_in_use(&snapshot, self.replica.now())?.contains(handle.reference.as_str());
        if is_needed || snapshot.orders.get(&order.id).is_none() {
            return Ok(false);
        }
        self.providers.get(&order.provider)?.destroy(handle).await?;
        self.writer
            .write(&self.caller, |_, transaction| {
                transaction.delete_order(order);
                let event = transaction.audit(AuditAction::ProviderKeyDestroy);
                event.keyset = Some(order.keyset.clone());
                event.details.reference = Some(handle.reference.clone());
                Ok(true)
            })
            .await
    }

    /// For `status`: the first fault that keeps the keyset from signing or rotating.
    pub(super) fn provider_warning(&self, keyset: &Keyset, now: Timestamp) -> Option<Warning> {
        let providers = &self.providers;
        let now = keyset.present(now);
        let timeline = keyset.timeline(now);
        let of_keys = timeline.iter().filter_map(|span| span.key?.provider());
        let settings = &keyset.settings;
        let fault = of_keys
            .chain(settings.provider.as_deref())
            .find_map(|name| {
                providers
                    .get(name)
                    .and_then(Provider::check_was_reachable)
                    .err()
            });
        if let Some(error) = fault {
            return Some(WarningCode::ProviderUnavailable.because(error.message));
        }
        let (provider, policy) = settings.provider.as_ref().zip(settings.rotation)?;
        let cause = match providers.check_can_make(provider, policy.spec) {
            _ if !keyset.awaits_a_key_at(now) => return None,
            Err(error) => error.message,
            // After each ordinary rotation, the next key takes a moment.
            Ok(()) if !keyset.awaits_a_key_at(keyset.history.as_of) => return None,
            Ok(()) => format!("provider '{provider}' has not made it yet"),
        };
        Some(WarningCode::ProviderUnavailable.because(format!("the policy lacks a key: {cause}")))
    }
}

/// In whichever provider, since two names in the file can lead to the same keys.
fn references_in_use(snapshot: &Snapshot, now: Timestamp) -> Result<HashSet<&str>> {
    if let Some((name, _)) = snapshot.unreadable_keysets("").next() {
        return Err(Code::Unavailable.because(format!(
            "the keyset '{name}' cannot be read, so it may hold any key; repair it, or use the \
                 release that wrote it"
        )));
    }
    let keys = snapshot.keysets("").flat_map(|record| &record.keyset.keys);
    Ok(keys
        .filter(|key| key.trusted_until().is_none_or(|end| now < end))
        .filter_map(|key| Some(key.material.remote()?.handle.reference.as_str()))
        .collect())
}

fn reference_of(order: &KeyOrder) -> String {
    let known = order.key().map(|key| key.handle.reference.clone());
    known.unwrap_or_else(|| order.key_name())
}
