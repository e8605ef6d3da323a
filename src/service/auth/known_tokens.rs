//! Bearer tokens that were accepted lately, and what was last decided about each.
//!
//! A workload sends the same token with every call. Its signature is checked once for each set of keys. Its
//! grant is used again only while all that went into it is the same, so remembering never delays a refusal.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::caller::Intent;
use crate::access::{Grant, Operation};
use crate::clock::Timestamp;
use crate::crypto::{Digest, sha256};
use crate::identity::{BearerToken, KeySource, KeysSeen};

const MAX_TOKENS: usize = 10_000;
/// In bytes. With `MAX_TOKENS`, it bounds the memory.
const LONGEST_TOKEN: usize = 4096;

/// By digest, so the time that a lookup takes says nothing about any token.
#[derive(Default)]
pub struct KnownTokens(RwLock<HashMap<Digest, Arc<KnownToken>>>);

pub struct KnownToken {
    pub token: Arc<BearerToken>,
    last_decision: Mutex<Option<Decision>>,
}

/// A grant that one rule gave, with all that it depended on.
pub struct Decision {
    pub grant: Arc<Grant>,
    /// Of the snapshot, which holds the rules and our own keys.
    pub version: (u64, i64),
    /// A token's dates are checked again in each new second.
    pub at: Timestamp,
    pub operation: Operation,
    pub keyset: String,
    pub source: Arc<KeySource>,
    pub keys: KeysSeen,
}

impl KnownTokens {
    pub fn get(&self, text: &[u8]) -> Option<Arc<KnownToken>> {
        let digest = sha256(text);
        self.0.read().get(&digest).cloned()
    }

    /// When it is full it starts afresh, which costs each caller one check of a signature.
    pub fn insert(&self, text: &[u8], known: &Arc<KnownToken>) {
        if text.len() > LONGEST_TOKEN {
            return;
        }
        let mut tokens = self.0.write();
        if tokens.len() >= MAX_TOKENS {
            tokens.clear();
        }
        tokens.insert(sha256(text), known.clone());
    }
}

impl KnownToken {
    /// `None` if it is not a JWT.
    pub fn parse(text: &[u8]) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            token: BearerToken::parse(str::from_utf8(text).ok()?)?.into(),
            last_decision: Mutex::default(),
        }))
    }

    pub fn remember(&self, decision: Decision) {
        *self.last_decision.lock() = Some(decision);
    }

    /// The last grant, if deciding again would give the same.
    pub fn recall(
        &self,
        intent: Intent<'_>,
        version: (u64, i64),
        now: Timestamp,
    ) -> Option<Arc<Grant>> {
        let last = self.last_decision.lock();
        let last = last.as_ref()?;
        let still_holds = last.version == version
            && last.at == now
            && last.operation == intent.operation
            && last.keyset == intent.keyset
            && last.keys.are_current_in(&last.source);
        still_holds.then(|| last.grant.clone())
    }
}
