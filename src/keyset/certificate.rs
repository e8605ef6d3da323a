//! Certificates for a keyset's own keys: making them, attaching them, and their ends.

use super::{CertificateOrder, Edit, EditError, EditResult, Key, Keyset, Need, Span, Urgency};
use crate::clock::{DAY, Timestamp};
use crate::crypto::{Certificate, KeySpec, Unsigned, Use};
use crate::encoding::{base64, date};
use crate::error::{Code, Error, Result};
use crate::import::{CertificateFile, NewKey};
use crate::warning::{Severity, Warning, WarningCode};

/// A certificate that ends later than this needs no action yet.
const END_IS_NEAR: i64 = 30 * DAY;

impl Edit<'_> {
    /// Gives a key that was just generated its certificate, if the keyset makes them.
    pub(super) fn certify(
        &mut self,
        new: NewKey,
        spec: KeySpec,
        urgency: Urgency,
    ) -> EditResult<NewKey> {
        let policy = self.keyset.settings.certificate.as_ref();
        // Hardly any software reads a certificate for ML-DSA, and it would triple the JWKS.
        let public = new.material.public().filter(|_| !spec.alg.is_ml_dsa());
        let Some((policy, public)) = policy.zip(public) else {
            return Ok(new);
        };
        let starts = new.nbf.map_or(self.now, |nbf| nbf.max(self.now));
        let ends = (starts + policy.valid_for).min(date::LATEST);
        let unsigned =
            Unsigned::certificate(public, spec.alg.usage(), &policy.subject, self.now..=ends)?;
        let certificate = match new.material.remote() {
            None => {
                let signature = new.material.sign(unsigned.alg, &unsigned.message)?;
                Certificate::new(&unsigned.with_signature(&signature)?)
            }
            Some(key) => {
                let order = CertificateOrder {
                    key: key.clone(),
                    spec,
                    unsigned,
                    urgency,
                };
                let signed = self.supply.take_certificate(&order)?;
                signed.ok_or_else(|| EditError::Needs(Need::Certificate(Box::new(order))))?
            }
        };
        Ok(NewKey {
            // Only an uploaded key is named after its certificate.
            suggested_kid: Some(base64::url(public.thumbprint())),
            chain: vec![certificate],
            ..new
        })
    }

    /// Attaches the key's chain from `file`, in place of any that it has.
    pub fn attach_certificate(&mut self, kid: &str, file: &CertificateFile) -> Result<()> {
        let key = self.keyset.key(kid)?;
        let public = key.material.public();
        let public = public.ok_or_else(|| Error::invalid("a secret cannot have a certificate"))?;
        let chain = file.chain_of(public).ok_or_else(|| {
            Code::InvalidKey.because(format!(
                "no certificate in the file is for the key '{kid}'; send the one that was issued \
                 for its request"
            ))
        })?;
        if let Some(key) = self.keyset.key_mut(kid)
            && key.chain != chain
        {
            key.leaf_was_attached |= key.chain.first() != chain.first();
            key.chain = chain;
            self.warnings.extend(key.chain_not_published());
        }
        Ok(())
    }

    pub(super) fn warn_about_new_certificate_setting(&mut self) {
        let policy = &self.keyset.settings.certificate;
        let is_new = policy.is_some() && *policy != self.before.settings.certificate;
        if is_new {
            self.warnings
                .extend(policy.as_ref().and_then(|it| it.subject.warning()));
        }
        if is_new && self.keyset.upcoming_at(self.now).is_some() {
            self.warnings.push(WarningCode::UpcomingKeyKept.because(
                "the active and the upcoming key get no such certificate; disable the upcoming \
                 one to replace it now",
            ));
        }
    }
}

impl Keyset {
    /// Warns of each key that is to sign after its certificate has ended, if that is near.
    pub(super) fn expiring_certificates(&self, now: Timestamp) -> Vec<Warning> {
        let mut warnings = Vec::new();
        for (key, end) in self.certificates_that_end_too_soon(now) {
            let warning = certificate_expires(key, end, now);
            if end <= now + END_IS_NEAR && !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
        warnings
    }

    /// The keys that are to sign after their certificates have ended, each with that end.
    pub fn certificates_that_end_too_soon(&self, now: Timestamp) -> Vec<(&Key, Timestamp)> {
        let mut found = Vec::new();
        for span in self.timeline(now) {
            if let Some(key) = span.key
                && key.usage() == Use::Sig
                && key.check_can_sign().is_ok()
                && let Some(leaf) = key.chain.first().and_then(Certificate::summary)
                && leaf.not_after < self.expected_end_of(span)
            {
                found.push((key, leaf.not_after));
            }
        }
        found
    }

    /// Under a policy the last turn ends too, when a key that is not made yet takes over.
    fn expected_end_of(&self, span: Span<'_>) -> Timestamp {
        let by_the_policy = self.settings.rotation.map(|it| span.from + it.every);
        span.until.or(by_the_policy).unwrap_or(Timestamp::MAX)
    }
}

impl Key {
    /// Warns if the JWKS leaves its certificates out.
    pub(super) fn chain_not_published(&self) -> Option<Warning> {
        (!self.publishes_chain()).then(|| {
            WarningCode::CertificateNotPublished.because(format!(
                "the JWKS lists '{}' without its certificates, since Go cannot parse one of them \
                 and would refuse every key; to publish them, have them issued again",
                self.kid
            ))
        })
    }
}

fn certificate_expires(key: &Key, end: Timestamp, now: Timestamp) -> Warning {
    let (verb, severity) = if end < now {
        ("ended", Severity::Info)
    } else {
        ("ends", Severity::Warning)
    };
    let message = format!(
        "the certificate of '{}' {verb} at {}, and the key signs after that; if a consumer checks \
         its dates, attach a new one or rotate",
        key.kid,
        date::display(end)
    );
    WarningCode::CertificateExpires
        .because(message)
        .with_severity(severity)
}
