//! The state of providers and of the keys in them, and adopting a key.

use std::sync::Arc;

use futures_util::future::join_all;

use super::{Admin, ChangeContext};
use crate::api::envelope::Warned;
use crate::api::key::KeyView;
use crate::api::provider::{AdoptRequest, ProviderView};
use crate::clock::Timestamp;
use crate::crypto::RemoteKey;
use crate::crypto::{Material, PublicKey, Use};
use crate::error::{Code, Error, Result};
use crate::import::NewKey;
use crate::keyset::Key;
use crate::keyset::{KeyOrder, Keyset, KnownProviders, OrderState};
use crate::provider::Provider;
use crate::service::snapshot::Snapshot;
use crate::service::write::orders_to_place;
use crate::store::KeysetRecord;
use crate::warning::{Warning, WarningCode};

/// In seconds: how long a provider may take to show a new key before `status` says so.
const USUAL_DELAY: i64 = 5;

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
        let before = self.replica.snapshot_to_keep();
        let choose = |public: &PublicKey| public.choose_algorithm(request.alg, Use::Sig);
        let (remote, alg) = provider.try_out(request.reference.trim(), choose).await?;
        let key = request.options().apply(NewKey {
            alg: Some(alg),
            ..NewKey::bare(Arc::new(Material::Remote(remote.clone())))
        });
        self.change(context, |snapshot, transaction| {
            let record = &snapshot.live(context.keyset)?.record;
            check_is_not_dropped(&before, snapshot, &remote)?;
            let after = transaction.edit(record, |edit| Ok(edit.adopt(key.clone())?))?;
            // Once it has been adopted, it is never again ours to destroy.
            for order in snapshot.orders.all() {
                if order.reference() == remote.handle.reference || order.is_for(&remote) {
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

    /// For `status`: whether the active key can sign, and the first fault that keeps the keyset from
    /// signing or rotating.
    pub(super) fn provider_warnings(
        &self,
        snapshot: &Snapshot,
        record: &KeysetRecord,
        now: Timestamp,
    ) -> Vec<Warning> {
        let keyset = &record.keyset;
        let mut warnings = Vec::new();
        if let Some(Err(error)) = self.providers.check_active_key(keyset, now) {
            warnings.push(
                WarningCode::SigningFails.because(format!("the active key cannot sign: {error}")),
            );
        }
        let checked = self.check_keys_and_provider(keyset, now).and_then(|()| {
            let ordered = self.check_next_key(snapshot, record, keyset.present(now));
            ordered.map_err(|error| error.within("the policy lacks a key"))
        });
        if let Err(error) = checked {
            warnings.push(WarningCode::ProviderUnavailable.because(error.message));
        }
        warnings
    }

    /// For `rotate`: warns if the key that takes over is gone from its provider.
    pub(super) async fn warn_if_gone(&self, successor: &Key) -> Option<Warning> {
        let key = successor.material.remote()?;
        let asked = async {
            self.providers
                .get(&key.provider)?
                .check_still_has(key, successor.alg)
                .await
        };
        let error = asked.await.err()?;
        let message = format!("'{}' takes over, and cannot sign: {error}", successor.kid);
        Some(WarningCode::SigningStops.because(message))
    }

    fn check_keys_and_provider(&self, keyset: &Keyset, now: Timestamp) -> Result<()> {
        for (key, alg) in keyset.remote_signers(now) {
            let provider = self.providers.get(&key.provider)?;
            provider.check_was_reachable()?;
            let can_sign = provider.check_can_sign(key, alg);
            can_sign.map_err(|error| error.within(quoted_reference(&key.handle.reference)))?;
        }
        match &keyset.settings.provider {
            Some(name) => self.providers.get(name)?.check_was_reachable(),
            None => Ok(()),
        }
    }

    fn check_next_key(
        &self,
        snapshot: &Snapshot,
        record: &KeysetRecord,
        now: Timestamp,
    ) -> Result<()> {
        let keyset = &record.keyset;
        let lacks = keyset.lacks_at(&record.name.folded(), now);
        let Some(lack) = lacks.first() else {
            return Ok(());
        };
        let provider = &lack.provider;
        let waiting = snapshot.orders.keys_waiting_for(&lack.keyset);
        self.providers
            .check_can_make(provider, lack.spec, &waiting)?;
        orders_to_place(&lacks, &snapshot.orders, &self.providers, now)?;
        let is_overdue = |order: &&KeyOrder| {
            matches!(order.state, OrderState::Unshown(_))
                && order.fills(lack)
                && now - order.began_at >= USUAL_DELAY
        };
        let cause = match snapshot.orders.open_for(&lack.keyset).find(is_overdue) {
            Some(order) => format!(
                "provider '{provider}' has made {}, and does not show it; check that the credential \
                 may read it, or give it up with 'provider unused --destroy'",
                quoted_reference(&order.reference())
            ),
            None if keyset.awaits_a_key_at(keyset.history.as_of) => {
                format!("provider '{provider}' has not made it yet")
            }
            // After each ordinary rotation, the next key takes a moment.
            None => return Ok(()),
        };
        Err(Code::ProviderUnavailable.because(cause))
    }
}

/// The key's trial signature was made after `before`, so it may have been destroyed since.
fn check_is_not_dropped(before: &Snapshot, now: &Snapshot, key: &RemoteKey) -> Result<()> {
    let reference = key.handle.reference.as_str();
    let state_in = |snapshot: &Snapshot| {
        let order = snapshot.orders.all().find(|it| it.is_for(key));
        order.map(|order| order.state.clone())
    };
    let is_dropped = match state_in(now) {
        Some(state) => matches!(state, OrderState::Dropped(_)),
        // Its order also goes when another call adopts it.
        None => {
            let mut keys = now.keysets("").flat_map(|record| &record.keyset.keys);
            state_in(before).is_some() && !keys.any(|key| key.reference() == Some(reference))
        }
    };
    if is_dropped {
        return Err(Code::InvalidKey.because(
            "'provider unused --destroy' has given that key up; adopt or generate another",
        ));
    }
    Ok(())
}

fn quoted_reference(reference: &str) -> String {
    format!("the key '{}'", reference.escape_debug())
}
