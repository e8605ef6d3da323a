//! Key pairs. `rsa` generates and converts RSA keys; signing and decrypting run in aws-lc alone.

use std::fmt;
use std::sync::OnceLock;

use aws_lc_rs::encoding::{AsBigEndian, AsDer, EcPrivateKeyBin, Pkcs8V1Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{OaepAlgorithm, OaepPrivateDecryptingKey, PrivateDecryptingKey};
use aws_lc_rs::signature::{
    self, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair as _, RsaKeyPair,
};
use rsa::BoxedUint;
use rsa::pkcs1::RsaPrivateKeyRef;
use rsa::pkcs8::der::Decode;
use rsa::pkcs8::{EncodePrivateKey, PrivateKeyInfoRef};
use zeroize::Zeroizing;

use super::public::without_leading_zeros;
use super::{Algorithm, Curve, PublicKey, library_failure};
use crate::encoding::base64;
use crate::error::{Code, Error, Result};

pub struct KeyPair {
    public: PublicKey,
    pkcs8: Zeroizing<Vec<u8>>,
    /// Parsed on first use, so that starting with many keysets stays quick.
    signer: OnceLock<Option<Signer>>,
    decrypter: OnceLock<Option<OaepPrivateDecryptingKey>>,
}

enum Signer {
    Rsa(RsaKeyPair),
    Ec(Curve, EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl KeyPair {
    pub fn generate_rsa(bits: usize) -> Result<Self> {
        Self::from_rsa(
            &rsa::PrivateKey::new(&mut getrandom::SysRng, bits).map_err(library_failure)?,
        )
    }

    pub fn generate_on(curve: Curve) -> Result<Self> {
        let signer = match ecdsa(curve) {
            Some(algorithm) => EcdsaKeyPair::generate(algorithm).map(|key| Signer::Ec(curve, key)),
            None => Ed25519KeyPair::generate().map(Signer::Ed25519),
        };
        Self::new(&signer.map_err(library_failure)?)
    }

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
            digits if (1..=n.len().min(1024)).contains(&digits.len()) => {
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
        Self::new(&Signer::parse(Some(curve), der).ok_or_else(|| inconsistent(()))?)
    }

    pub fn from_scalar(curve: Curve, scalar: &[u8], point: &[u8]) -> Result<Self> {
        let signer = match ecdsa(curve) {
            Some(algorithm) => {
                EcdsaKeyPair::from_private_key_and_public_key(algorithm, scalar, point)
                    .map(|key| Signer::Ec(curve, key))
            }
            None => Ed25519KeyPair::from_seed_and_public_key(scalar, point).map(Signer::Ed25519),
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

    pub fn sign(&self, alg: Algorithm, message: &[u8]) -> Result<Vec<u8>> {
        let random = SystemRandom::new();
        let signature = match self.signer()? {
            Signer::Rsa(key) => {
                let padding = match alg {
                    Algorithm::Rs256 => &signature::RSA_PKCS1_SHA256,
                    Algorithm::Rs384 => &signature::RSA_PKCS1_SHA384,
                    Algorithm::Rs512 => &signature::RSA_PKCS1_SHA512,
                    Algorithm::Ps256 => &signature::RSA_PSS_SHA256,
                    Algorithm::Ps384 => &signature::RSA_PSS_SHA384,
                    Algorithm::Ps512 => &signature::RSA_PSS_SHA512,
                    other => return Err(library_failure(other)),
                };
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
        };
        signature.map_err(library_failure)
    }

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
    pub fn expose_parameters(&self) -> Result<Vec<(&'static str, String)>> {
        match self.signer()? {
            Signer::Rsa(_) => {
                let info = PrivateKeyInfoRef::from_der(&self.pkcs8).map_err(library_failure)?;
                let key = RsaPrivateKeyRef::from_der(info.private_key.as_bytes())
                    .map_err(library_failure)?;
                let numbers = [
                    key.private_exponent,
                    key.prime1,
                    key.prime2,
                    key.exponent1,
                    key.exponent2,
                    key.coefficient,
                ];
                Ok(["d", "p", "q", "dp", "dq", "qi"]
                    .into_iter()
                    .zip(numbers.map(|number| base64::url(number.as_bytes())))
                    .collect())
            }
            Signer::Ec(_, key) => {
                let scalar: EcPrivateKeyBin<'_> =
                    key.private_key().as_be_bytes().map_err(library_failure)?;
                Ok(vec![("d", base64::url(scalar.as_ref()))])
            }
            Signer::Ed25519(key) => {
                let seed = key
                    .seed()
                    .and_then(|seed| seed.as_be_bytes())
                    .map_err(library_failure)?;
                Ok(vec![("d", base64::url(seed.as_ref()))])
            }
        }
    }

    fn from_rsa(key: &rsa::PrivateKey) -> Result<Self> {
        let pkcs8 = key.to_pkcs8_der().map_err(inconsistent)?;
        Self::new(&Signer::parse(None, pkcs8.as_bytes()).ok_or_else(|| inconsistent(()))?)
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
        };
        Ok(Self::from_storage(
            public?,
            Zeroizing::new(pkcs8.map_err(library_failure)?),
        ))
    }

    fn signer(&self) -> Result<&Signer> {
        self.signer
            .get_or_init(|| Signer::parse(self.public.curve(), &self.pkcs8))
            .as_ref()
            .ok_or_else(|| library_failure(()))
    }
}

impl fmt::Debug for KeyPair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KeyPair({})", self.public.key_type())
    }
}

impl Signer {
    fn parse(curve: Option<Curve>, der: &[u8]) -> Option<Self> {
        let Some(curve) = curve else {
            return RsaKeyPair::from_pkcs8(der).ok().map(Self::Rsa);
        };
        match ecdsa(curve) {
            Some(algorithm) => EcdsaKeyPair::from_private_key_der(algorithm, der)
                .ok()
                .map(|key| Self::Ec(curve, key)),
            None => Ed25519KeyPair::from_pkcs8(der).ok().map(Self::Ed25519),
        }
    }
}

fn ecdsa(curve: Curve) -> Option<&'static EcdsaSigningAlgorithm> {
    match curve {
        Curve::P256 => Some(&signature::ECDSA_P256_SHA256_FIXED_SIGNING),
        Curve::P384 => Some(&signature::ECDSA_P384_SHA384_FIXED_SIGNING),
        Curve::P521 => Some(&signature::ECDSA_P521_SHA512_FIXED_SIGNING),
        Curve::Ed25519 => None,
    }
}

fn inconsistent<E>(_: E) -> Error {
    Code::InvalidKey
        .because("the private key is damaged: its parts do not belong together; export it again")
}
