//! The record of asking a provider for one key.
//!
//! It is stored *before* the provider is called. So replicas do not each make the same key, and a
//! key that is left over by a crash can be found again.

use super::Lack;
use crate::clock::{MINUTE, Timestamp};
use crate::crypto::{Handle, KeySpec, RemoteKey, random};

/// What the name of every key that the service has a provider make begins with.
pub const KEY_NAME_PREFIX: &str = "policy-keys-";

/// From this age on, a key that no keyset has taken counts as unused.
const LEFT_OVER_AFTER: i64 = 10 * MINUTE;
/// From this long before that, a keyset takes a key only after looking it up again, whatever the
/// clocks of two machines say.
const MARGIN: i64 = 2 * MINUTE;

/// One key, from the decision to make it until it is destroyed.
#[derive(Clone, Debug, PartialEq)]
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
    /// No response came, and the key may exist. It is looked up before it is made again.
    Unanswered,
    /// Like `Unanswered`, in a provider that cannot look a key up by name. Another order took its
    /// place at `began_at`.
    Replaced,
    /// The provider has made the key of this reference, and does not show it yet. Every replica keeps
    /// asking for it, and no other key is made in its place.
    Unshown(String),
    /// The next change to its keyset that needs such a key takes it.
    Ready(RemoteKey),
    /// A keyset has taken it.
    Stored(RemoteKey),
    /// No keyset holds it or may take it, and it is about to be destroyed.
    Dropped(Handle),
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
        format!("{KEY_NAME_PREFIX}{}", self.id)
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
            OrderState::Making
            | OrderState::Failed
            | OrderState::Unanswered
            | OrderState::Replaced
            | OrderState::Unshown(_)
            | OrderState::Dropped(_) => None,
        }
    }

    /// What its key goes by in the provider. Until the provider has said, that is its name.
    pub fn reference(&self) -> String {
        match &self.state {
            OrderState::Ready(key) | OrderState::Stored(key) => key.handle.reference.clone(),
            OrderState::Dropped(handle) => handle.reference.clone(),
            OrderState::Unshown(reference) => reference.clone(),
            OrderState::Making
            | OrderState::Failed
            | OrderState::Unanswered
            | OrderState::Replaced => self.key_name(),
        }
    }

    /// Its key, if a keyset may take that now.
    pub fn ready_key_at(&self, now: Timestamp) -> Option<&RemoteKey> {
        match &self.state {
            OrderState::Ready(key) if now < self.began_at + LEFT_OVER_AFTER - MARGIN => Some(key),
            _ => None,
        }
    }

    /// Whether its key is past the point where a keyset could be about to take it.
    pub fn is_settled_at(&self, now: Timestamp) -> bool {
        matches!(self.state, OrderState::Stored(_) | OrderState::Dropped(_))
            || now >= self.began_at + LEFT_OVER_AFTER
    }

    /// Whether `key` is its key, under whichever of its names.
    pub fn is_for(&self, key: &RemoteKey) -> bool {
        match self.key() {
            Some(own) => own.public == key.public,
            None => self.reference().eq_ignore_ascii_case(&key.handle.reference),
        }
    }
}
