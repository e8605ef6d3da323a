//! The record of a key that a provider was asked to make.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::keyset::{StoredAddress, StoredPublicKey};
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, Handle, KeySpec, RemoteKey};
use crate::keyset::{KeyOrder, OrderState};
use crate::store::envelope::{self, Cause, SECOND_FORMAT};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredOrder {
    id: String,
    keyset: String,
    provider: String,
    alg: Algorithm,
    bits: Option<usize>,
    began_at: Timestamp,
    state: StoredState,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum StoredState {
    Making,
    Failed,
    Unanswered,
    Ready(StoredAddress, StoredPublicKey),
    Stored(StoredAddress, StoredPublicKey),
    // Version 0.2 skips an order in one of these states, and so neither takes nor destroys its key.
    Replaced,
    Unshown { reference: String },
    Dropped { reference: String, version: String },
}

/// In the oldest format that holds all of it.
pub fn write_order(order: &KeyOrder) -> Zeroizing<Vec<u8>> {
    let KeyOrder {
        id,
        keyset,
        provider,
        // No provider makes keys for ECDH.
        spec: KeySpec {
            alg,
            bits,
            ecdh_curve: _,
        },
        began_at,
        state,
    } = order.clone();
    let public = |key: &RemoteKey| StoredPublicKey::new(&key.public);
    let stored = StoredOrder {
        id,
        keyset,
        provider,
        alg,
        bits,
        began_at,
        state: match &state {
            OrderState::Making => StoredState::Making,
            OrderState::Failed => StoredState::Failed,
            OrderState::Unanswered => StoredState::Unanswered,
            OrderState::Replaced => StoredState::Replaced,
            OrderState::Unshown(reference) => StoredState::Unshown {
                reference: reference.clone(),
            },
            OrderState::Dropped(handle) => StoredState::Dropped {
                reference: handle.reference.clone(),
                version: handle.version.clone(),
            },
            OrderState::Ready(key) => StoredState::Ready(StoredAddress::new(key), public(key)),
            OrderState::Stored(key) => StoredState::Stored(StoredAddress::new(key), public(key)),
        },
    };
    envelope::write(SECOND_FORMAT, &stored)
}

/// Reads what `write_order` wrote.
pub fn read_order(content: &[u8]) -> Result<KeyOrder, Cause> {
    let stored: StoredOrder = envelope::read(content)?;
    Ok(KeyOrder {
        id: stored.id,
        keyset: stored.keyset,
        provider: stored.provider,
        spec: KeySpec {
            alg: stored.alg,
            bits: stored.bits,
            ecdh_curve: None,
        },
        began_at: stored.began_at,
        state: match stored.state {
            StoredState::Making => OrderState::Making,
            StoredState::Failed => OrderState::Failed,
            StoredState::Unanswered => OrderState::Unanswered,
            StoredState::Replaced => OrderState::Replaced,
            StoredState::Unshown { reference } => OrderState::Unshown(reference),
            StoredState::Dropped { reference, version } => {
                OrderState::Dropped(Handle { reference, version })
            }
            StoredState::Ready(address, public) => OrderState::Ready(address.read(public.read()?)),
            StoredState::Stored(address, public) => {
                OrderState::Stored(address.read(public.read()?))
            }
        },
    })
}
