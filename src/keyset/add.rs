//! Adding a key.

use super::key::check_dates;
use super::{Edit, EditError, EditResult, Key, Lifetimes, Origin, Status};
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, KeySpec, Kind, Use, random};
use crate::encoding::base64;
use crate::error::{Code, Error, Result, grouped};
use crate::import::NewKey;
use crate::warning::WarningCode;

/// In characters.
pub const LONGEST_KID: usize = 255;
const MAX_KEYS: usize = 1000;

impl Edit<'_> {
    /// Adds a key, or finds that it is already there. Gives its `kid`.
    pub fn add(&mut self, new: NewKey, origin: Origin) -> Result<String> {
        let key = self.complete(&new, origin)?;
        if let Some(stored) = self.already_stored(&key, new.kid.is_some())? {
            let kid = stored.kid.clone();
            if (stored.nbf, stored.exp, stored.alg) != (key.nbf, key.exp, key.alg) {
                let message = "the key is already there and keeps its algorithm and dates; change \
                               its dates in a call of their own";
                self.warnings.push(WarningCode::Unchanged.because(message));
            }
            return Ok(kid);
        }
        if self.keyset.keys.len() >= MAX_KEYS {
            return Err(Code::LimitExceeded.because(format!(
                "the keyset already holds {} keys; start a new keyset",
                grouped(MAX_KEYS)
            )));
        }
        let kid = key.kid.clone();
        self.added.push(kid.clone());
        self.keyset.keys.push(key);
        Ok(kid)
    }

    /// The type of key to generate when a caller does not say.
    pub fn default_spec(&self) -> KeySpec {
        let of_policy = self.keyset.settings.rotation.map(|policy| policy.spec);
        let of_newest_key = self.keyset.keys.last().map(Key::spec);
        of_policy.or(of_newest_key).unwrap_or(KeySpec::DEFAULT)
    }

    /// A new key that fits the keyset, to be passed to `add`.
    pub fn generate(&mut self, spec: KeySpec) -> EditResult<NewKey> {
        self.check_fits(spec.alg.usage(), spec.kind())?;
        let material = self.supply.take(spec)?.ok_or(EditError::NeedsKey(spec))?;
        Ok(NewKey {
            alg: Some(spec.alg),
            ..NewKey::bare(material)
        })
    }

    /// Adds a key of the service's own making, which no limit stops. Gives its `kid`.
    pub(super) fn add_by_rotation(&mut self, spec: KeySpec, nbf: Timestamp) -> EditResult<String> {
        let new = NewKey {
            nbf: Some(nbf),
            ..self.generate(spec)?
        };
        let key = Key {
            by_rotation: true,
            ..self.complete(&new, Origin::Generated)?
        };
        let kid = key.kid.clone();
        self.keyset.keys.push(key);
        Ok(kid)
    }

    /// A keyset's keys share one use and one kind.
    pub(super) fn check_fits(&self, usage: Use, kind: Kind) -> Result<()> {
        if let Some(held) = self.keyset.usage().filter(|held| *held != usage) {
            return Err(Code::MixedUse.because(format!(
                "the keyset holds keys of use '{held}'; put '{usage}' keys in another keyset"
            )));
        }
        if let Some(held) = self.keyset.kind().filter(|held| *held != kind) {
            return Err(Code::MixedKind.because(format!(
                "the keyset holds {held}; put {kind} in another keyset"
            )));
        }
        Ok(())
    }

    /// Fills in what was not said about a key.
    fn complete(&self, new: &NewKey, origin: Origin) -> Result<Key> {
        check_dates(new.nbf, new.exp)?;
        let usage = new
            .usage
            .or(new.alg.map(Algorithm::usage))
            .or(self.keyset.usage())
            .unwrap_or(Use::Sig);
        let wanted = new
            .alg
            .or((new.prefers_pss && usage == Use::Sig).then_some(Algorithm::Ps256));
        Ok(Key {
            kid: kid_of(new)?,
            alg: Algorithm::choose(wanted, usage, new.material.key_type(), new.material.curve())?,
            status: Status::Enabled,
            origin,
            by_rotation: false,
            nbf: new.nbf,
            exp: new.exp,
            nbf_by_admin: false,
            may_have_signed_until: None,
            created_at: self.now,
            lifetimes: Lifetimes {
                initial: self.keyset.settings.max_token_lifetime,
                raises: Vec::new(),
            },
            material: new.material.clone(),
            chain: new.chain.clone(),
        })
    }

    fn already_stored(&self, key: &Key, kid_was_given: bool) -> Result<Option<&Key>> {
        let keys = &self.keyset.keys;
        if let Some(disabled) = keys
            .iter()
            .find(|stored| !stored.is_enabled() && stored.material == key.material)
        {
            return Err(Code::KeyDisabled.because(format!(
                "this key is in the keyset as '{}' and was disabled; use a new key, or enable \
                 that one on purpose",
                disabled.kid
            )));
        }
        self.check_fits(key.usage(), key.material.kind())?;
        match self.keyset.key(&key.kid) {
            Ok(stored) if stored.material == key.material => Ok(Some(stored)),
            Ok(_) => Err(Code::KeyExists.because(
                "another key with this 'kid' already exists in the keyset; choose another 'kid'",
            )),
            // A secret's default kid is random, so a repeat is known by its value and dates.
            Err(_) if key.material.kind() == Kind::Secrets && !kid_was_given => {
                let last = keys
                    .iter()
                    .rfind(|stored| stored.is_enabled() && !stored.by_rotation);
                Ok(last.filter(|last| {
                    last.material == key.material && (last.nbf, last.exp) == (key.nbf, key.exp)
                }))
            }
            Err(_) => Ok(None),
        }
    }
}

fn kid_of(new: &NewKey) -> Result<String> {
    match (&new.kid, new.chain.first(), new.material.public()) {
        (Some(kid), ..) if is_valid_kid(kid) => Ok(kid.clone()),
        (Some(_), ..) => Err(Error::invalid(format!(
            "'kid' must be 1 to {LONGEST_KID} printable ASCII characters"
        ))),
        (None, Some(leaf), _) => Ok(leaf.thumbprint()),
        (None, None, Some(public)) => Ok(base64::url(public.thumbprint())),
        // A kid is public, and a digest would let anyone test guesses of the secret.
        (None, None, None) => Ok(random::id()),
    }
}

fn is_valid_kid(kid: &str) -> bool {
    (1..=LONGEST_KID).contains(&kid.len()) && kid.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}
