//! Wrapping the sealing key under an AES key or an RSA key of a token.
//!
//! Many HSMs have no AES-GCM that takes the caller's nonce, and nearly all decrypt with RSA-OAEP. The
//! key that the reference names decides which is used.

use std::ffi::c_ulong;

use cryptoki::mechanism::aead::GcmParams;
use cryptoki::mechanism::rsa::{PkcsMgfType, PkcsOaepParams, PkcsOaepSource};
use cryptoki::mechanism::{Mechanism, MechanismType};
use cryptoki::object::ObjectClass;
use cryptoki::session::Session;
use zeroize::Zeroizing;

use super::module::Failure;
use super::objects::{find_by_label, find_exactly, find_pair, find_private_key};
use crate::crypto::{Algorithm, Handle, KeyType, jwe, random};
use crate::provider::backend::{Fault, FaultKind};

const NONCE_BYTES: usize = 12;
const TAG_BITS: c_ulong = 128;
/// No hash suits all tokens: SoftHSM 2.6 has only SHA-1, and libkmsp11 lacks it. The index of the
/// one that was used is stored, so new ones go at the end.
const OAEP_HASHES: [(Algorithm, MechanismType, PkcsMgfType); 2] = [
    (
        Algorithm::RsaOaep256,
        MechanismType::SHA256,
        PkcsMgfType::MGF1_SHA256,
    ),
    (
        Algorithm::RsaOaep,
        MechanismType::SHA1,
        PkcsMgfType::MGF1_SHA1,
    ),
];

/// Under an AES key it gives the nonce, and then the ciphertext with its tag. Under an RSA key it gives
/// an index into `OAEP_HASHES`, and then the ciphertext.
pub fn wrap(
    session: &Session,
    reference: &str,
    plain: &[u8],
) -> Result<(Handle, Vec<u8>), Failure> {
    let (object, handle) = match find_by_label(session, ObjectClass::SECRET_KEY, reference) {
        Err(Failure::Other(fault)) if fault.kind == FaultKind::NoSuchKey => {
            return wrap_with_rsa(session, reference, plain);
        }
        found => found?,
    };
    let mut nonce = random::bytes::<NONCE_BYTES>();
    let mechanism = Mechanism::AesGcm(GcmParams::new(&mut nonce, &[], TAG_BITS.into())?);
    let ciphertext = session.encrypt(&mechanism, object, plain)?;
    Ok((handle, [nonce.as_slice(), &ciphertext].concat()))
}

/// Opens what `wrap` gave.
pub fn unwrap(
    session: &Session,
    key: &Handle,
    wrapped: &[u8],
) -> Result<Zeroizing<Vec<u8>>, Failure> {
    let Some(object) = find_exactly(session, ObjectClass::SECRET_KEY, key)?.pop() else {
        return unwrap_with_rsa(session, key, wrapped);
    };
    let (nonce, ciphertext) = wrapped.split_at(NONCE_BYTES.min(wrapped.len()));
    let mut nonce = nonce.to_vec();
    let mechanism = Mechanism::AesGcm(GcmParams::new(&mut nonce, &[], TAG_BITS.into())?);
    Ok(Zeroizing::new(
        session.decrypt(&mechanism, object, ciphertext)?,
    ))
}

/// It encrypts here, since some tokens only decrypt, and keeps the first hash that the token opens.
fn wrap_with_rsa(
    session: &Session,
    reference: &str,
    plain: &[u8],
) -> Result<(Handle, Vec<u8>), Failure> {
    let (handle, public) = find_pair(session, reference)?;
    if public.key_type() != KeyType::Rsa {
        return Err(FaultKind::UnfitKey
            .because("the key is neither an AES key nor an RSA key")
            .into());
    }
    let mut last_cause = String::new();
    for (index, (alg, ..)) in (0_u8..).zip(OAEP_HASHES) {
        let ciphertext = jwe::encrypt_with_rsa(&public, alg, plain).map_err(Fault::unfit)?;
        let wrapped = [&[index], ciphertext.as_slice()].concat();
        match unwrap_with_rsa(session, &handle, &wrapped) {
            Ok(_) => return Ok((handle, wrapped)),
            Err(Failure::Other(fault)) => last_cause = fault.cause,
            Err(failure) => return Err(failure),
        }
    }
    Err(FaultKind::UnfitKey
        .because(format!(
            "the key does not decrypt with RSA-OAEP: {last_cause}"
        ))
        .into())
}

fn unwrap_with_rsa(
    session: &Session,
    key: &Handle,
    wrapped: &[u8],
) -> Result<Zeroizing<Vec<u8>>, Failure> {
    let object = find_private_key(session, key)?;
    let parts = wrapped
        .split_first()
        .and_then(|(index, rest)| Some((OAEP_HASHES.get(usize::from(*index))?, rest)));
    let ((_, hash, mask), ciphertext) =
        parts.ok_or_else(|| FaultKind::UnfitKey.because("that key did not wrap it"))?;
    let mechanism =
        Mechanism::RsaPkcsOaep(PkcsOaepParams::new(*hash, *mask, PkcsOaepSource::empty()));
    Ok(Zeroizing::new(
        session.decrypt(&mechanism, object, ciphertext)?,
    ))
}
