//! The record of asking a provider for one key.
//!
//! It is stored *before* the provider is called. So replicas do not each make the same key, and a
//! key that is left over by a crash can be found again.

use super::Lack;
use crate::clock::{MINUTE, Timestamp};
use crate::crypto::{KeySpec, RemoteKey, random};

/// From this age on, a key that no keyset has taken counts as unused.
const LEFT_OVER_AFTER: i64 = 10 * MINUTE;
/// No keyset takes a key this long before that, whatever the clocks of two machines say.
const MARGIN: i64 = 2 * MINUTE;

/// One key, from the decision to make it until it is destroyed.
#[derive(Clone, Debug)]
pub struct KeyOrder {
    pub id: String,
    /// The folded name of the keyset that it is for.
    pub keyset: String,
    pub provider: String,
    pub spec: KeySpec,
    pub began_at: Timestamp,
    pub state: OrderState,
}

/// How far an order has come.
#[derive(Clone, Debug, PartialEq)]
pub enum OrderState {
    /// A replica is at work on it, for as long as it keeps writing the record anew.
    Making,
    /// The provider made nothing, so the order can be placed again.
    Failed,
    /// No answer came, and the key may exist.
    Unanswered,
    /// The next change to its keyset that needs such a key takes it.
    Ready(RemoteKey),
    /// A keyset has taken it.
    Stored(RemoteKey),
}

impl KeyOrder {
    /// An order that is about to be worked on.
    pub fn new(lack: &Lack, now: Timestamp) -> Self {
        Self {
            id: random::id(),
            keyset: lack.keyset.clone(),
            provider: lack.provider.clone(),
            spec: lack.spec,
            began_at: now,
            state: OrderState::Making,
        }
    }

    /// What the key is called in its provider.
    pub fn key_name(&self) -> String {
        format!("policy-keys-{}", self.id)
    }

    /// The same order in another state.
    pub fn with_state(&self, state: OrderState) -> Self {
        Self {
            state,
            ..self.clone()
        }
    }

    /// Whether it is for such a key.
    pub fn fills(&self, lack: &Lack) -> bool {
        self.provider == lack.provider && self.spec == lack.spec
    }

    /// Its key, once that is known.
    pub fn key(&self) -> Option<&RemoteKey> {
        match &self.state {
            OrderState::Ready(key) | OrderState::Stored(key) => Some(key),
            OrderState::Making | OrderState::Failed | OrderState::Unanswered => None,
        }
    }

    /// Whether a keyset may still take its key.
    pub fn is_fresh_at(&self, now: Timestamp) -> bool {
        now < self.began_at + LEFT_OVER_AFTER - MARGIN
    }

    /// Whether its key is past the point where a keyset could be about to take it.
    pub fn is_settled_at(&self, now: Timestamp) -> bool {
        matches!(self.state, OrderState::Stored(_)) || now >= self.began_at + LEFT_OVER_AFTER
    }
}
