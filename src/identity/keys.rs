//! An issuer's keys, as one JWKS lists them.

use std::sync::Arc;
use std::time::Instant;

use serde_json::Value;

use crate::crypto::{Algorithm, Digest, Kind, Material, Use};
use crate::encoding::forgiving::{Members, member};
use crate::error::{Error, Result};
use crate::import::jwk;

const MAX_KEYS: usize = 100;
/// In characters. The rest is left out of the log.
const LONGEST_LOGGED_KID: usize = 200;
/// Those of RSA, of the curves, of a secret, and of ML-DSA.
const PRIVATE_MEMBERS: [&str; 9] = ["d", "p", "q", "dp", "dq", "qi", "oth", "k", "priv"];

/// The response header in which an installation names itself.
pub const INSTALLATION_HEADER: &str = "policy-keys-installation";

/// Whether a key is this installation's own, so that its tokens prove nothing.
pub type IsOurs<'a> = dyn Fn(&Origin<'_>) -> bool + Send + Sync + 'a;

/// How a key came to a source.
pub struct Origin<'a> {
    pub thumbprint: Digest,
    pub asked_at: Instant,
    /// The values of `INSTALLATION_HEADER` in the responses that led to it.
    pub installations: &'a str,
}

/// What one fetch found.
#[derive(Clone)]
pub struct Published {
    /// As the discovery document spells it, if there was one.
    pub issuer: Option<String>,
    /// `None` for keys that were given.
    pub jwks_uri: Option<String>,
    pub keys: Vec<IssuerKey>,
    /// For the log: the `kid` of each entry that was meant to sign and cannot be used, and why.
    pub unreadable: Vec<(String, String)>,
    pub asked_at: Instant,
    pub answered_at: Instant,
}

/// A public key that signs an issuer's tokens.
#[derive(Clone)]
pub struct IssuerKey {
    pub(super) kid: Option<String>,
    pub(super) alg: Option<Algorithm>,
    pub(super) material: Arc<Material>,
    pub thumbprint: Digest,
    /// Whether it was our own when it was fetched.
    pub was_ours: bool,
    /// When the source first asked and got it.
    pub known_since: Instant,
}

impl Published {
    /// Reads the entries of a JWKS. One that cannot be used costs only itself.
    pub fn read(
        entries: &[Value],
        asked_at: Instant,
        installations: &str,
        is_ours: &IsOurs<'_>,
    ) -> Self {
        let mut keys = Vec::new();
        let mut unreadable = Vec::new();
        for entry in entries.iter().take(MAX_KEYS) {
            match read_key(entry, asked_at) {
                Ok(Some(key)) => keys.push(IssuerKey {
                    was_ours: is_ours(&Origin {
                        thumbprint: key.thumbprint,
                        asked_at,
                        installations,
                    }),
                    ..key
                }),
                Ok(None) => {}
                Err(error) => unreadable.push((kid_for_the_log(entry), error.message)),
            }
        }
        if let Some(entry) = entries.get(MAX_KEYS) {
            let cause = format!("only the first {MAX_KEYS} keys are read");
            unreadable.push((kid_for_the_log(entry), cause));
        }
        Self {
            issuer: None,
            jwks_uri: None,
            keys,
            unreadable,
            asked_at,
            answered_at: Instant::now(),
        }
    }

    /// Whether it has no usable key at all, or an entry under this key's `kid` that it could not read.
    pub(super) fn may_have_lost(&self, key: &IssuerKey) -> bool {
        let is_its_kid = |(kid, _): &(String, String)| key.kid.as_ref() == Some(kid);
        self.keys.is_empty() || self.unreadable.iter().any(is_its_kid)
    }

    /// The keys that may have signed a token with this `kid`.
    pub fn keys_for(&self, kid: Option<&str>) -> impl Iterator<Item = &IssuerKey> {
        self.keys
            .iter()
            .filter(move |key| kid.is_none() || key.kid.as_deref() == kid)
    }

    /// Keeps the time at which each key became known, for those that `earlier` had too.
    pub(super) fn following(mut self, earlier: &Self) -> Self {
        for key in &mut self.keys {
            let same = earlier
                .keys
                .iter()
                .find(|it| it.thumbprint == key.thumbprint);
            key.known_since = same.map_or(key.known_since, |it| it.known_since);
        }
        self
    }
}

/// For keys that an admin gives. They are shown and audited, so they must hold nothing private.
pub fn validate_given(entries: &[Value]) -> Result<()> {
    if entries.len() > MAX_KEYS {
        return Err(Error::invalid(format!("it has more than {MAX_KEYS} keys")));
    }
    for (index, entry) in entries.iter().enumerate() {
        if !entry.is_object() || holds_something_private(entry) {
            return Err(Error::invalid(format!(
                "keys[{index}] is not a public JWK; send the issuer's public keys alone"
            )));
        }
    }
    let published = Published::read(entries, Instant::now(), "", &|_| false);
    match published.unreadable.first() {
        _ if !published.keys.is_empty() => Ok(()),
        Some((_, cause)) => Err(Error::invalid(format!("no key can be used: {cause}"))),
        None => Err(Error::invalid("it has no key for signatures")),
    }
}

/// At any depth, since files get merged wrongly.
fn holds_something_private(value: &Value) -> bool {
    match value {
        Value::Object(members) => {
            PRIVATE_MEMBERS
                .iter()
                .any(|name| member(members, name).is_some())
                || members.values().any(holds_something_private)
        }
        Value::Array(items) => items.iter().any(holds_something_private),
        Value::String(text) => text.contains("PRIVATE KEY"),
        Value::Null | Value::Bool(_) | Value::Number(_) => false,
    }
}

/// `None` for a key that is not for signatures.
fn read_key(entry: &Value, known_since: Instant) -> Result<Option<IssuerKey>> {
    let mut members = Members::new(entry.clone())?;
    // Before the rest, since its algorithm may be one that we do not know.
    if matches!(members.peek_text("use"), Some("enc" | jwk::X509_SVID)) {
        return Ok(None);
    }
    let key = jwk::read(&mut members)?;
    if key.material.kind() != Kind::PublicKeys {
        return Err(Error::invalid(
            "a secret or private key in a JWKS is known to everyone, and proves nothing",
        ));
    }
    let usage = key.usage.or(key.alg.map(Algorithm::usage));
    Ok((usage != Some(Use::Enc)).then(|| IssuerKey {
        kid: key.kid,
        alg: key.alg,
        thumbprint: key.material.digest(),
        material: key.material,
        was_ours: false,
        known_since,
    }))
}

fn kid_for_the_log(entry: &Value) -> String {
    let kid = entry["kid"].as_str().unwrap_or_default();
    kid.chars().take(LONGEST_LOGGED_KID).collect()
}
