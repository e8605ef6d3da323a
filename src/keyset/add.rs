//! Adding a key.

use std::sync::Arc;

use super::key::check_dates;
use super::{Edit, EditError, EditResult, Key, Lifetimes, Need, Origin, Status, Urgency};
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, KeySpec, KeyType, Kind, Material, Use, random};
use crate::encoding::base64;
use crate::error::{Code, Error, Result, grouped};
use crate::import::{NewKey, SetEntry};
use crate::warning::WarningCode;

/// In characters.
pub const LONGEST_KID: usize = 255;
const MAX_KEYS: usize = 1000;

impl Edit<'_> {
    /// Adds a key, or finds that it is already there. Gives its `kid`.
    pub fn add(&mut self, new: NewKey, origin: Origin) -> Result<String> {
        let kid = self.add_unless_stored(&new, origin)?;
        if new.has_odd_pss_parameters && self.keyset.key(&kid)?.alg.is_pss() {
            self.warnings.push(WarningCode::PssParameters.because(format!(
                "the file binds '{kid}' to RSA-PSS parameters that no JOSE algorithm uses, so a \
                 verifier which takes the key from that file or its certificate may refuse its tokens"
            )));
        }
        let is_assumed =
            new.alg.or(new.pss_alg).is_none() && self.keyset.key(&kid)?.alg == Algorithm::Rs256;
        if is_assumed && new.material.kind() == Kind::PublicKeys {
            let message = format!("'{kid}' came without an 'alg', so it verifies RS256 alone");
            self.warnings
                .push(WarningCode::AlgorithmAssumed.because(message));
        }
        Ok(kid)
    }

    fn add_unless_stored(&mut self, new: &NewKey, origin: Origin) -> Result<String> {
        let key = self.complete(new, origin)?;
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

    /// Adds every public key of a set that is for `usage`, and warns of each other entry. Gives the
    /// `kid`s of those that it added, or found to be there already.
    pub fn add_public_keys(
        &mut self,
        entries: &[SetEntry],
        usage: Option<Use>,
    ) -> Result<Vec<String>> {
        let usage = usage.or(self.keyset.usage()).unwrap_or(Use::Sig);
        self.check_fits(usage, Kind::PublicKeys)?;
        let mut kids = Vec::new();
        let mut skipped = Vec::new();
        // A set that holds both is wanted for the keys that every verifier knows.
        let mut entries: Vec<_> = entries.iter().collect();
        entries.sort_by_key(|entry| {
            let key = entry.key.as_ref();
            key.is_ok_and(|key| key.material.key_type() == KeyType::Akp)
        });
        for entry in entries {
            match self.add_public_key(entry, usage) {
                Ok(kid) if kids.contains(&kid) => {
                    skipped.push(format!("{}: it is a repeat", entry.label))
                }
                Ok(kid) => kids.push(kid),
                Err(error) => skipped.push(format!("{}: {}", entry.label, error.message)),
            }
        }
        if kids.is_empty() {
            let example = skipped.first().map_or("it is empty", String::as_str);
            return Err(Code::InvalidKey.because(format!(
                "the set holds no public key for '{usage}' that can be added; {example}"
            )));
        }
        for cause in skipped {
            self.warnings
                .push(WarningCode::SkippedKey.because(format!("skipped {cause}")));
        }
        Ok(kids)
    }

    fn add_public_key(&mut self, entry: &SetEntry, usage: Use) -> Result<String> {
        let new = entry.key.clone()?;
        if new.material.kind() != Kind::PublicKeys {
            return Err(Error::invalid(
                "it is a private key or a secret; add it with importKey",
            ));
        }
        if let Some(its_use) = new
            .usage
            .or(new.alg.map(Algorithm::usage))
            .filter(|its| *its != usage)
        {
            return Err(Error::invalid(format!("its use is '{its_use}'")));
        }
        self.add(
            NewKey {
                usage: Some(usage),
                ..new
            },
            Origin::Uploaded,
        )
    }

    /// The type of key to generate when a caller does not say.
    pub fn default_spec(&self) -> KeySpec {
        let of_policy = self.keyset.settings.rotation.map(|policy| policy.spec);
        let of_newest_key = self.keyset.keys.last().map(Key::spec);
        of_policy.or(of_newest_key).unwrap_or(KeySpec::DEFAULT)
    }

    /// Adds a new key, once `describe` has given it its name and dates. Gives its `kid`.
    pub fn add_generated(
        &mut self,
        spec: KeySpec,
        describe: impl FnOnce(NewKey) -> NewKey,
    ) -> EditResult<String> {
        let new = describe(self.generate(spec, Urgency::AtOnce)?);
        let new = self.certify(new, spec, Urgency::AtOnce)?;
        Ok(self.add(new, Origin::Generated)?)
    }

    /// A new key that fits the keyset. With a provider, it is never made anywhere else.
    pub(super) fn generate(&mut self, spec: KeySpec, urgency: Urgency) -> EditResult<NewKey> {
        self.check_can_hold(spec)?;
        let material = match &self.keyset.settings.provider {
            Some(provider) => {
                let key = self.supply.take_remote(provider, spec, urgency)?;
                Arc::new(Material::Remote(key))
            }
            None => {
                let key = self.supply.take_local(spec)?;
                key.ok_or(EditError::Needs(Need::LocalKey(spec)))?
            }
        };
        Ok(NewKey {
            alg: Some(spec.alg),
            ..NewKey::bare(material)
        })
    }

    /// Adds a key of the service's own making, which no limit stops. Gives its `kid`.
    pub(super) fn add_by_rotation(
        &mut self,
        spec: KeySpec,
        nbf: Timestamp,
        urgency: Urgency,
    ) -> EditResult<String> {
        let new = NewKey {
            nbf: Some(nbf),
            ..self.generate(spec, urgency)?
        };
        let new = self.certify(new, spec, urgency)?;
        let key = Key {
            by_rotation: true,
            ..self.complete(&new, Origin::Generated)?
        };
        let kid = key.kid.clone();
        self.keyset.keys.push(key);
        Ok(kid)
    }

    /// Refuses a type of key that does not go with the keyset's keys.
    pub(super) fn check_can_hold(&self, spec: KeySpec) -> Result<()> {
        self.check_fits(spec.alg.usage(), spec.alg.kind())?;
        self.check_ml_dsa_stays_apart(spec.alg)
    }

    /// go-jose refuses a whole JWKS for one ML-DSA key in it.
    fn check_ml_dsa_stays_apart(&self, alg: Algorithm) -> Result<()> {
        match self.keyset.keys.first() {
            Some(held) if held.alg.is_ml_dsa() != alg.is_ml_dsa() => {
                Err(Code::MixedKind.because(format!(
                    "the keyset holds {} keys, and ML-DSA shares none with other types, since \
                     some verifiers would refuse its whole JWKS; put {alg} keys in another keyset",
                    held.alg
                )))
            }
            Some(_) | None => Ok(()),
        }
    }

    /// A keyset's keys share one use and one kind.
    fn check_fits(&self, usage: Use, kind: Kind) -> Result<()> {
        if let Some(held) = self.keyset.usage().filter(|held| *held != usage) {
            return Err(Code::MixedUse.because(format!(
                "the keyset holds keys of use '{held}'; put '{usage}' keys in another keyset"
            )));
        }
        if let Some(held) = self.keyset.kind().filter(|held| *held != kind) {
            return Err(Code::MixedKind.because(format!(
                "the keyset holds {}; put {} in another keyset",
                held.in_words(),
                kind.in_words()
            )));
        }
        self.keyset.check_provider_takes(usage, kind)
    }

    /// Fills in what was not said about a key.
    fn complete(&self, new: &NewKey, origin: Origin) -> Result<Key> {
        check_dates(new.nbf, new.exp)?;
        let usage = new
            .usage
            .or(new.alg.map(Algorithm::usage))
            .or(self.keyset.usage())
            .unwrap_or(Use::Sig);
        let wanted = new.alg.or(new.pss_alg.filter(|_| usage == Use::Sig));
        Ok(Key {
            kid: self.kid_of(new)?,
            alg: new.material.choose_algorithm(wanted, usage)?,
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
                changes: Vec::new(),
            },
            material: new.material.clone(),
            chain: new.chain.clone(),
            leaf_was_attached: false,
        })
    }

    fn kid_of(&self, new: &NewKey) -> Result<String> {
        if let Some(kid) = &new.kid {
            return check_kid(kid).map(|()| kid.clone());
        }
        let own = default_kid(new);
        let is_stored_under_it = self
            .keyset
            .key(&own)
            .is_ok_and(|stored| stored.material == new.material);
        match &new.suggested_kid {
            Some(kid) if !is_stored_under_it && check_kid(kid).is_ok() => Ok(kid.clone()),
            _ => Ok(own),
        }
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
        self.check_ml_dsa_stays_apart(key.alg)?;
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

fn default_kid(new: &NewKey) -> String {
    match (new.chain.first(), new.material.public()) {
        (Some(leaf), _) => leaf.thumbprint(),
        (None, Some(public)) => base64::url(public.thumbprint()),
        // A kid is public, and a digest would let anyone test guesses of the secret.
        (None, None) => random::id(),
    }
}

fn check_kid(kid: &str) -> Result<()> {
    let is_printable = kid.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    if is_printable && (1..=LONGEST_KID).contains(&kid.len()) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "'kid' must be 1 to {LONGEST_KID} printable ASCII characters"
    )))
}
