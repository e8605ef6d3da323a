//! Adding a key.

use super::settings::kind_of;
use super::{Edit, Key, Lifetimes, Origin, Status};
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, KeySpec, Kind, Use, random};
use crate::encoding::{base64, date};
use crate::error::{Code, Error, Result, Warning};
use crate::import::NewKey;

const MAX_KEYS: usize = 1000;

impl Edit<'_> {
    /// Adds a key, or finds that it is already there. Gives its `kid`.
    pub fn add(&mut self, new: NewKey, origin: Origin) -> Result<String> {
        let key = self.complete(&new, origin)?;
        if let Some(stored) = self.already_stored(&key, new.kid.is_some())? {
            let kid = stored.kid.clone();
            if (stored.nbf, stored.exp, stored.alg) != (key.nbf, key.exp, key.alg) {
                let message = "the key is already there and keeps its algorithm and dates; change its dates in a call of their own";
                self.warnings.push(Warning::new("unchanged", message));
            }
            return Ok(kid);
        }
        if self.keyset.keys.len() >= MAX_KEYS {
            return Err(Code::LimitExceeded
                .because("the keyset already holds 1,000 keys; start a new keyset"));
        }
        let kid = key.kid.clone();
        self.added.push(kid.clone());
        self.keyset.keys.push(key);
        Ok(kid)
    }

    pub fn generate(&mut self, spec: KeySpec) -> Result<NewKey> {
        self.check_fits(spec.alg.usage(), kind_of(spec))?;
        Ok(NewKey {
            alg: Some(spec.alg),
            ..NewKey::bare(self.supply.take(spec)?)
        })
    }

    /// Adds a key of the service's own making, which no limit stops. Gives its `kid`.
    pub(super) fn add_by_rotation(&mut self, spec: KeySpec, nbf: Timestamp) -> Result<String> {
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
                "this key is in the keyset as '{}' and was disabled; use a new key, or enable that one on purpose",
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
        (Some(kid), ..)
            if (1..=255).contains(&kid.len())
                && kid.bytes().all(|byte| matches!(byte, b' '..=b'~')) =>
        {
            Ok(kid.clone())
        }
        (Some(_), ..) => Err(Error::invalid(
            "'kid' must be 1 to 255 printable ASCII characters",
        )),
        (None, Some(leaf), _) => Ok(leaf.thumbprint()),
        (None, None, Some(public)) => Ok(base64::url(public.thumbprint())),
        // A kid is public, and a digest would let anyone test guesses of the secret.
        (None, None, None) => Ok(random::id()),
    }
}

pub(super) fn check_dates(nbf: Option<Timestamp>, exp: Option<Timestamp>) -> Result<()> {
    match nbf.zip(exp) {
        Some((nbf, exp)) if exp <= nbf => Err(Error::invalid(format!(
            "'exp' ({}) must be later than 'nbf' ({}); set both dates",
            date::display(exp),
            date::display(nbf)
        ))),
        _ => Ok(()),
    }
}
