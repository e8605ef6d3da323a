//! Key pairs. `rsa` generates and converts RSA keys; signing and decrypting run in aws-lc alone.

use std::fmt;
use std::sync::OnceLock;

use aws_lc_rs::encoding::{AsBigEndian, AsDer, EcPrivateKeyBin, Pkcs8V1Der};
use aws_lc_rs::error::KeyRejected;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{OaepAlgorithm, OaepPrivateDecryptingKey, PrivateDecryptingKey};
use aws_lc_rs::signature::{
    self, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair as _, PqdsaKeyPair,
    RsaKeyPair,
};
use rsa::BoxedUint;
use rsa::pkcs1::RsaPrivateKeyRef;
use rsa::pkcs8::der::Decode;
use rsa::pkcs8::{EncodePrivateKey, PrivateKeyInfoRef};
use serde::Serialize;
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::ml_dsa::seed_is_missing;
use super::public::{RSA_BITS, without_leading_zeros};
use super::{Algorithm, Curve, MlDsa, PublicKey, library_failure};
use crate::encoding::base64;
use crate::error::{Code, Error, Result};

/// A private key with its public half.
pub struct KeyPair {
    public: PublicKey,
    pkcs8: Zeroizing<Vec<u8>>,
    /// Parsed on first use, so that starting with many keysets stays quick, and boxed, so that an
    /// unused key takes no room for it.
    signer: OnceLock<Result<Box<Signer>, KeyRejected>>,
    decrypter: OnceLock<Option<OaepPrivateDecryptingKey>>,
}

/// The private members of a JWK, in base64url.
#[derive(Default, Serialize, ToSchema)]
pub struct PrivateParameters {
    /// RSA's private exponent, or the private key on a curve.
    #[serde(skip_serializing_if = "Option::is_none")]
    d: Option<String>,
    /// RSA's first prime.
    #[serde(skip_serializing_if = "Option::is_none")]
    p: Option<String>,
    /// RSA's second prime.
    #[serde(skip_serializing_if = "Option::is_none")]
    q: Option<String>,
    /// `d` modulo `p` - 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    dp: Option<String>,
    /// `d` modulo `q` - 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    dq: Option<String>,
    /// The inverse of `q` modulo `p`.
    #[serde(skip_serializing_if = "Option::is_none")]
    qi: Option<String>,
    /// The seed of an ML-DSA key.
    #[serde(skip_serializing_if = "Option::is_none")]
    r#priv: Option<String>,
}

enum Signer {
    Rsa(RsaKeyPair),
    Ec(Curve, EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
    MlDsa(PqdsaKeyPair),
}

impl KeyPair {
    /// Takes from a tenth of a second to several, by size and luck.
    pub fn generate_rsa(bits: usize) -> Result<Self> {
        Self::from_rsa(
            &rsa::PrivateKey::new(&mut getrandom::SysRng, bits).map_err(library_failure)?,
        )
    }

    /// A new key on the curve.
    pub fn generate_on(curve: Curve) -> Result<Self> {
        let signer = match Scheme::on(curve) {
            Scheme::Ecdsa(ecdsa) => EcdsaKeyPair::generate(ecdsa).map(|key| Signer::Ec(curve, key)),
            Scheme::Ed25519 => Ed25519KeyPair::generate().map(Signer::Ed25519),
        };
        Self::new(&signer.map_err(library_failure)?)
    }

    /// A new key of the parameter set.
    pub fn generate_ml_dsa(set: MlDsa) -> Result<Self> {
        let key = PqdsaKeyPair::generate(set.scheme()).map_err(library_failure)?;
        Self::new(&Signer::MlDsa(key))
    }

    /// From a JWK's `priv` and its public key, which must belong together.
    pub fn from_ml_dsa_seed(seed: &[u8], public: &PublicKey) -> Result<Self> {
        let PublicKey::MlDsa { set, .. } = public else {
            return Err(inconsistent(()));
        };
        set.refuse_expanded_key(seed)?;
        let key = PqdsaKeyPair::from_seed(set.scheme(), seed).map_err(inconsistent)?;
        let pair = Self::new(&Signer::MlDsa(key))?;
        if pair.public != *public {
            return Err(inconsistent(()));
        }
        Ok(pair)
    }

    /// Refuses the form without the seed, which no JWK could hold.
    pub fn from_ml_dsa_pkcs8(set: MlDsa, der: &[u8]) -> Result<Self> {
        let key = PqdsaKeyPair::from_pkcs8(set.scheme(), der).map_err(inconsistent)?;
        if key.seed().is_err() {
            return Err(seed_is_missing());
        }
        Self::new(&Signer::MlDsa(key))
    }

    /// Reads an RSAPrivateKey, and checks that its numbers belong together.
    pub fn from_pkcs1(der: &[u8]) -> Result<Self> {
        let parts = RsaPrivateKeyRef::from_der(der).map_err(inconsistent)?;
        PublicKey::rsa(parts.modulus.as_bytes(), parts.public_exponent.as_bytes())?;
        if parts.other_prime_infos.is_some() {
            return Err(Code::UnsupportedKey
                .because("the RSA key has more than two primes; make an ordinary RSA key"));
        }
        Self::new(&Signer::Rsa(
            RsaKeyPair::from_der(der).map_err(inconsistent)?,
        ))
    }

    /// Works out the CRT values, and the primes too if `primes` is empty.
    pub fn from_rsa_numbers(n: &[u8], e: &[u8], d: &[u8], primes: &[&[u8]]) -> Result<Self> {
        PublicKey::rsa(n, e)?;
        let number = |bytes: &[u8]| match without_leading_zeros(bytes) {
            digits if (1..=n.len().min(RSA_BITS.end() / 8)).contains(&digits.len()) => {
                Ok(BoxedUint::from_be_slice_vartime(digits))
            }
            _ => Err(inconsistent(())),
        };
        let primes = primes
            .iter()
            .map(|prime| number(prime))
            .collect::<Result<_>>()?;
        let key = rsa::PrivateKey::from_components_with_wide_primes(
            number(n)?,
            number(e)?,
            number(d)?,
            primes,
        );
        Self::from_rsa(&key.map_err(inconsistent)?)
    }

    /// Reads PKCS#8, or SEC1 for the NIST curves.
    pub fn from_curve_der(curve: Curve, der: &[u8]) -> Result<Self> {
        Self::new(&Signer::on_curve(curve, der).map_err(inconsistent)?)
    }

    /// From a JWK's `d` and its public point, which must belong together.
    pub fn from_scalar(curve: Curve, scalar: &[u8], point: &[u8]) -> Result<Self> {
        let signer = match Scheme::on(curve) {
            Scheme::Ecdsa(ecdsa) => {
                EcdsaKeyPair::from_private_key_and_public_key(ecdsa, scalar, point)
                    .map(|key| Signer::Ec(curve, key))
            }
            Scheme::Ed25519 => {
                Ed25519KeyPair::from_seed_and_public_key(scalar, point).map(Signer::Ed25519)
            }
        };
        Self::new(&signer.map_err(inconsistent)?)
    }

    /// For parts that were checked before they were sealed.
    pub fn from_storage(public: PublicKey, pkcs8: Zeroizing<Vec<u8>>) -> Self {
        Self {
            public,
            pkcs8,
            signer: OnceLock::new(),
            decrypter: OnceLock::new(),
        }
    }

    pub fn public(&self) -> &PublicKey {
        &self.public
    }

    /// The signature as a JWS holds it.
    pub fn sign(&self, alg: Algorithm, message: &[u8]) -> Result<Vec<u8>> {
        let random = SystemRandom::new();
        let signature = match self.signer()? {
            Signer::Rsa(key) => {
                let padding = rsa_padding(alg).ok_or_else(|| alg.does_not_fit("an RSA key"))?;
                let mut signature = vec![0; key.public_modulus_len()];
                key.sign(padding, &random, message, &mut signature)
                    .map(|()| signature)
            }
            Signer::Ec(_, key) => key
                .sign(&random, message)
                .map(|signature| signature.as_ref().to_vec()),
            Signer::Ed25519(key) => key
                .try_sign(message)
                .map(|signature| signature.as_ref().to_vec()),
            Signer::MlDsa(key) => {
                let mut signature = vec![0; key.algorithm().signature_len()];
                key.sign(message, &mut signature).map(|_len| signature)
            }
        };
        signature.map_err(library_failure)
    }

    /// Decrypts a content key with RSA-OAEP. `None` for any failure.
    pub(super) fn decrypt(
        &self,
        padding: &'static OaepAlgorithm,
        ciphertext: &[u8],
    ) -> Option<Zeroizing<Vec<u8>>> {
        let parse = || {
            OaepPrivateDecryptingKey::new(PrivateDecryptingKey::from_pkcs8(&self.pkcs8).ok()?).ok()
        };
        let key = self.decrypter.get_or_init(parse).as_ref()?;
        let mut plaintext = Zeroizing::new(vec![0; key.min_output_size()]);
        let len = key
            .decrypt(padding, ciphertext, &mut plaintext, None)
            .ok()?
            .len();
        plaintext.truncate(len);
        Some(plaintext)
    }

    /// For sealing.
    pub fn expose_pkcs8(&self) -> &[u8] {
        &self.pkcs8
    }

    /// The private members of a JWK, for export.
    pub fn expose_parameters(&self) -> Result<PrivateParameters> {
        let encode = |number: &[u8]| Some(base64::url(number));
        let only_d = |d: &[u8]| PrivateParameters {
            d: encode(d),
            ..PrivateParameters::default()
        };
        match self.signer()? {
            Signer::Rsa(_) => {
                let info = PrivateKeyInfoRef::from_der(&self.pkcs8).map_err(library_failure)?;
                let key = RsaPrivateKeyRef::from_der(info.private_key.as_bytes())
                    .map_err(library_failure)?;
                Ok(PrivateParameters {
                    d: encode(key.private_exponent.as_bytes()),
                    p: encode(key.prime1.as_bytes()),
                    q: encode(key.prime2.as_bytes()),
                    dp: encode(key.exponent1.as_bytes()),
                    dq: encode(key.exponent2.as_bytes()),
                    qi: encode(key.coefficient.as_bytes()),
                    r#priv: None,
                })
            }
            Signer::Ec(_, key) => {
                let scalar: EcPrivateKeyBin<'_> =
                    key.private_key().as_be_bytes().map_err(library_failure)?;
                Ok(only_d(scalar.as_ref()))
            }
            Signer::Ed25519(key) => {
                let seed = key
                    .seed()
                    .and_then(|seed| seed.as_be_bytes())
                    .map_err(library_failure)?;
                Ok(only_d(seed.as_ref()))
            }
            Signer::MlDsa(key) => Ok(PrivateParameters {
                r#priv: encode(key.seed().map_err(library_failure)?.as_ref()),
                ..PrivateParameters::default()
            }),
        }
    }

    fn from_rsa(key: &rsa::PrivateKey) -> Result<Self> {
        let pkcs8 = key.to_pkcs8_der().map_err(inconsistent)?;
        Self::new(&Signer::rsa(pkcs8.as_bytes()).map_err(inconsistent)?)
    }

    fn new(signer: &Signer) -> Result<Self> {
        let (public, pkcs8) = match signer {
            Signer::Rsa(key) => {
                let (n, e) = (key.public_key().modulus(), key.public_key().exponent());
                let public = PublicKey::rsa(
                    n.big_endian_without_leading_zero(),
                    e.big_endian_without_leading_zero(),
                );
                (
                    public,
                    AsDer::<Pkcs8V1Der<'_>>::as_der(key).map(|der| der.as_ref().to_vec()),
                )
            }
            Signer::Ec(curve, key) => (
                PublicKey::point(*curve, key.public_key().as_ref()),
                key.to_pkcs8v1().map(|der| der.as_ref().to_vec()),
            ),
            Signer::Ed25519(key) => (
                PublicKey::point(Curve::Ed25519, key.public_key().as_ref()),
                key.to_pkcs8v1().map(|der| der.as_ref().to_vec()),
            ),
            Signer::MlDsa(key) => (
                PublicKey::ml_dsa(key.public_key().as_ref()),
                key.to_pkcs8v1().map(|der| der.as_ref().to_vec()),
            ),
        };
        Ok(Self::from_storage(
            public?,
            Zeroizing::new(pkcs8.map_err(library_failure)?),
        ))
    }

    fn signer(&self) -> Result<&Signer> {
        let parse = || match &self.public {
            PublicKey::Rsa { .. } => Signer::rsa(&self.pkcs8),
            PublicKey::Point { curve, .. } => Signer::on_curve(*curve, &self.pkcs8),
            PublicKey::MlDsa { set, .. } => {
                PqdsaKeyPair::from_pkcs8(set.scheme(), &self.pkcs8).map(Signer::MlDsa)
            }
        };
        let parsed = self.signer.get_or_init(|| parse().map(Box::new));
        parsed.as_deref().map_err(library_failure)
    }
}

impl fmt::Debug for KeyPair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KeyPair({})", self.public.key_type())
    }
}

impl Signer {
    fn rsa(pkcs8: &[u8]) -> Result<Self, KeyRejected> {
        RsaKeyPair::from_pkcs8(pkcs8).map(Self::Rsa)
    }

    fn on_curve(curve: Curve, der: &[u8]) -> Result<Self, KeyRejected> {
        match Scheme::on(curve) {
            Scheme::Ecdsa(ecdsa) => {
                EcdsaKeyPair::from_private_key_der(ecdsa, der).map(|key| Self::Ec(curve, key))
            }
            Scheme::Ed25519 => Ed25519KeyPair::from_pkcs8(der).map(Self::Ed25519),
        }
    }
}

/// How keys on a curve sign.
enum Scheme {
    Ecdsa(&'static EcdsaSigningAlgorithm),
    Ed25519,
}

impl Scheme {
    fn on(curve: Curve) -> Self {
        match curve {
            Curve::P256 => Self::Ecdsa(&signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            Curve::P384 => Self::Ecdsa(&signature::ECDSA_P384_SHA384_FIXED_SIGNING),
            Curve::P521 => Self::Ecdsa(&signature::ECDSA_P521_SHA512_FIXED_SIGNING),
            Curve::Ed25519 => Self::Ed25519,
        }
    }
}

fn rsa_padding(alg: Algorithm) -> Option<&'static dyn signature::RsaEncoding> {
    use Algorithm::*;
    match alg {
        Rs256 => Some(&signature::RSA_PKCS1_SHA256),
        Rs384 => Some(&signature::RSA_PKCS1_SHA384),
        Rs512 => Some(&signature::RSA_PKCS1_SHA512),
        Ps256 => Some(&signature::RSA_PSS_SHA256),
        Ps384 => Some(&signature::RSA_PSS_SHA384),
        Ps512 => Some(&signature::RSA_PSS_SHA512),
        Es256 | Es384 | Es512 | EdDsa | Hs256 | Hs384 | Hs512 | MlDsa44 | MlDsa65 | MlDsa87 => None,
        RsaOaep256 | RsaOaep | Dir | EcdhEsA256Kw | EcdhEsA128Kw | EcdhEs => None,
    }
}

/// Which of the library's checks failed is no help to the caller: the remedy is the same.
fn inconsistent<E>(_: E) -> Error {
    Code::InvalidKey
        .because("the private key is damaged: its parts do not belong together; export it again")
}
