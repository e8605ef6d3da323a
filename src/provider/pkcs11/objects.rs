//! What is done with a token's keys, inside one session.

use std::ffi::c_ulong;

use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::MechanismType;
use cryptoki::mechanism::aead::GcmParams;
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::mechanism::rsa::{PkcsMgfType, PkcsPssParams};
use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use cryptoki::session::Session;
use zeroize::Zeroizing;

use super::module::Failure;
use crate::crypto::{Algorithm, Curve, Family, Handle, KeySpec, PublicKey, RSA_EXPONENT, random};
use crate::import;
use crate::named::Named;
use crate::provider::backend::{Fault, FaultKind};

const ID_BYTES: usize = 16;
const NONCE_BYTES: usize = 12;
const TAG_BITS: c_ulong = 128;
/// Some tokens name Ed25519 by this PrintableString, and not by its OID.
const EDWARDS_BY_NAME: &[u8] = b"\x13\x0cedwards25519";

/// `None` for an algorithm that is not one of a key pair's signatures.
pub fn signing_mechanism(alg: Algorithm) -> Option<Mechanism<'static>> {
    use Algorithm::*;
    let pss = |hash_alg, mgf, salt_bytes: c_ulong| PkcsPssParams {
        hash_alg,
        mgf,
        s_len: salt_bytes.into(),
    };
    Some(match alg {
        Rs256 => Mechanism::Sha256RsaPkcs,
        Rs384 => Mechanism::Sha384RsaPkcs,
        Rs512 => Mechanism::Sha512RsaPkcs,
        Ps256 => {
            Mechanism::Sha256RsaPkcsPss(pss(MechanismType::SHA256, PkcsMgfType::MGF1_SHA256, 32))
        }
        Ps384 => {
            Mechanism::Sha384RsaPkcsPss(pss(MechanismType::SHA384, PkcsMgfType::MGF1_SHA384, 48))
        }
        Ps512 => {
            Mechanism::Sha512RsaPkcsPss(pss(MechanismType::SHA512, PkcsMgfType::MGF1_SHA512, 64))
        }
        Es256 | Es384 | Es512 => Mechanism::Ecdsa,
        EdDsa => Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure)),
        Hs256 | Hs384 | Hs512 | MlDsa44 | MlDsa65 | MlDsa87 => return None,
        RsaOaep256 | RsaOaep | Dir | EcdhEsA256Kw | EcdhEsA128Kw | EcdhEs => return None,
    })
}

/// Many tokens have ECDSA only without a hash, so for that the digest is made here.
pub fn signing_input(alg: Algorithm, message: &[u8]) -> Vec<u8> {
    match alg.hash().filter(|_| alg.curve().is_some()) {
        Some(hash) => hash.of(message),
        None => message.to_vec(),
    }
}

/// Makes a pair whose private key can sign, and do nothing else.
pub fn generate(
    session: &Session,
    label: &str,
    spec: KeySpec,
) -> Result<(Handle, PublicKey), Failure> {
    let common = vec![
        Attribute::Token(true),
        Attribute::Label(label.into()),
        Attribute::Id(random::bytes::<ID_BYTES>().into()),
    ];
    let mut private = common.clone();
    private.extend([
        Attribute::Private(true),
        Attribute::Sensitive(true),
        Attribute::Extractable(false),
        Attribute::Sign(true),
        Attribute::SignRecover(false),
        Attribute::Decrypt(false),
        Attribute::Unwrap(false),
        Attribute::Derive(false),
    ]);
    let mut public = common;
    public.extend([
        Attribute::Verify(true),
        Attribute::Encrypt(false),
        Attribute::Wrap(false),
    ]);
    let mechanism = match spec.alg.family() {
        Family::Rsa => {
            public.push(Attribute::ModulusBits(spec.rsa_bits().try_into()?));
            public.push(Attribute::PublicExponent(RSA_EXPONENT.into()));
            Mechanism::RsaPkcsKeyPairGen
        }
        Family::OnCurve(curve) => {
            public.push(Attribute::EcParams(oid_of(curve).into()));
            match curve {
                Curve::P256 | Curve::P384 | Curve::P521 => Mechanism::EccKeyPairGen,
                Curve::Ed25519 => Mechanism::EccEdwardsKeyPairGen,
            }
        }
        Family::Ecdh | Family::MlDsa(_) | Family::Secret { .. } => {
            return Err(Fault::lacks(spec.alg).into());
        }
    };
    session.generate_key_pair(&mechanism, &public, &private)?;
    find_pair(session, label).map_err(|failure| failure.into_fault().after_generating().into())
}

/// The one private key with this label, and its public half.
pub fn find_pair(session: &Session, label: &str) -> Result<(Handle, PublicKey), Failure> {
    let (private, handle) = find_by_label(session, ObjectClass::PRIVATE_KEY, label)?;
    // The public object of an EC key, or its certificate, goes with it by their id.
    let link = match id_of(&handle) {
        id if id.is_empty() => Attribute::Label(label.into()),
        id => Attribute::Id(id),
    };
    let mut sources = vec![private];
    for class in [ObjectClass::PUBLIC_KEY, ObjectClass::CERTIFICATE] {
        let mut template = vec![Attribute::Class(class), link.clone()];
        if session.find_objects(&template)?.len() > 1 {
            template.push(Attribute::Label(label.into()));
        }
        sources.extend(session.find_objects(&template)?);
    }
    for object in sources {
        if let Some(public) = read_public_key(session, object)? {
            return Ok((handle, public));
        }
    }
    let cause = "the token has neither a public key nor a certificate for that key";
    Err(FaultKind::UnfitKey.because(cause).into())
}

/// Either half will do, since a token writes them one by one, and may be stopped in between.
pub fn find_either_half(session: &Session, label: &str) -> Result<Handle, Failure> {
    let found = match find_by_label(session, ObjectClass::PRIVATE_KEY, label) {
        Err(Failure::Other(fault)) if fault.kind == FaultKind::NoSuchKey => {
            find_by_label(session, ObjectClass::PUBLIC_KEY, label)
        }
        found => found,
    };
    found.map(|(_, handle)| handle)
}

/// By both its label and its id.
pub fn find_private_key(session: &Session, key: &Handle) -> Result<ObjectHandle, Failure> {
    only_one(
        find_exactly(session, ObjectClass::PRIVATE_KEY, key)?,
        "private key",
    )
}

/// Both halves.
pub fn destroy(session: &Session, key: &Handle) -> Result<(), Failure> {
    for class in [ObjectClass::PRIVATE_KEY, ObjectClass::PUBLIC_KEY] {
        for object in find_exactly(session, class, key)? {
            session.destroy_object(object)?;
        }
    }
    Ok(())
}

/// With AES-GCM. Gives the nonce, and then the ciphertext with its tag.
pub fn wrap(session: &Session, label: &str, plain: &[u8]) -> Result<(Handle, Vec<u8>), Failure> {
    let (object, handle) = find_by_label(session, ObjectClass::SECRET_KEY, label)?;
    let mut nonce = random::bytes::<NONCE_BYTES>();
    // A token in FIPS mode may put a nonce of its own here.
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
    let object = only_one(
        find_exactly(session, ObjectClass::SECRET_KEY, key)?,
        "AES key",
    )?;
    let (nonce, ciphertext) = wrapped.split_at(NONCE_BYTES.min(wrapped.len()));
    let mut nonce = nonce.to_vec();
    let mechanism = Mechanism::AesGcm(GcmParams::new(&mut nonce, &[], TAG_BITS.into())?);
    Ok(Zeroizing::new(
        session.decrypt(&mechanism, object, ciphertext)?,
    ))
}

fn find_by_label(
    session: &Session,
    class: ObjectClass,
    label: &str,
) -> Result<(ObjectHandle, Handle), Failure> {
    let what = match class {
        ObjectClass::SECRET_KEY => "AES key",
        ObjectClass::PUBLIC_KEY => "public key",
        _ => "private key",
    };
    let template = [Attribute::Class(class), Attribute::Label(label.into())];
    let object = only_one(session.find_objects(&template)?, what)?;
    let id = bytes_of(session, object, AttributeType::Id)?;
    let handle = Handle {
        reference: label.to_owned(),
        version: hex::encode(id.unwrap_or_default()),
    };
    Ok((object, handle))
}

fn find_exactly(
    session: &Session,
    class: ObjectClass,
    key: &Handle,
) -> Result<Vec<ObjectHandle>, Failure> {
    let mut template = vec![
        Attribute::Class(class),
        Attribute::Label(key.reference.clone().into()),
    ];
    if !key.version.is_empty() {
        template.push(Attribute::Id(id_of(key)));
    }
    Ok(session.find_objects(&template)?)
}

fn only_one(objects: Vec<ObjectHandle>, what: &str) -> Result<ObjectHandle, Failure> {
    let fault = match objects[..] {
        [object] => return Ok(object),
        [] => FaultKind::NoSuchKey.because(format!("the token has no such {what}")),
        _ => FaultKind::UnfitKey.because(format!("more than one {what} has that label")),
    };
    Err(fault.into())
}

/// From a key or a certificate. `None` if this object does not show it.
fn read_public_key(session: &Session, object: ObjectHandle) -> Result<Option<PublicKey>, Failure> {
    use AttributeType::{CertificateType, EcParams, EcPoint, Modulus, PublicExponent, Value};
    let read = |attribute| bytes_of(session, object, attribute);
    let is_a_certificate = || {
        Ok::<_, Failure>(
            !session
                .get_attributes(object, &[CertificateType])?
                .is_empty(),
        )
    };
    let public = if let Some((n, e)) = read(Modulus)?.zip(read(PublicExponent)?) {
        PublicKey::rsa(&n, &e)
    } else if let Some((parameters, point)) = read(EcParams)?.zip(read(EcPoint)?) {
        let curve = curve_named_by(&parameters)?;
        PublicKey::point(curve, bare_point(&point, curve))
    } else if is_a_certificate()? {
        import::read_public_key(&read(Value)?.unwrap_or_default())
    } else {
        return Ok(None);
    };
    Ok(Some(public.map_err(Fault::unfit)?))
}

/// `None` if the object lacks the attribute, or it is empty.
fn bytes_of(
    session: &Session,
    object: ObjectHandle,
    attribute: AttributeType,
) -> Result<Option<Vec<u8>>, Failure> {
    use Attribute::{EcParams, EcPoint, Id, Modulus, PublicExponent, Value};
    Ok(match session.get_attributes(object, &[attribute])?.pop() {
        Some(
            Id(bytes)
            | Modulus(bytes)
            | PublicExponent(bytes)
            | EcParams(bytes)
            | EcPoint(bytes)
            | Value(bytes),
        ) => Some(bytes).filter(|bytes| !bytes.is_empty()),
        Some(_) | None => None,
    })
}

fn id_of(key: &Handle) -> Vec<u8> {
    hex::decode(&key.version).unwrap_or_default()
}

/// In DER, as `CKA_EC_PARAMS` holds it.
fn oid_of(curve: Curve) -> &'static [u8] {
    match curve {
        Curve::P256 => b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07",
        Curve::P384 => b"\x06\x05\x2b\x81\x04\x00\x22",
        Curve::P521 => b"\x06\x05\x2b\x81\x04\x00\x23",
        Curve::Ed25519 => b"\x06\x03\x2b\x65\x70",
    }
}

fn curve_named_by(parameters: &[u8]) -> Result<Curve, Fault> {
    if parameters == EDWARDS_BY_NAME {
        return Ok(Curve::Ed25519);
    }
    let known = Curve::ALL
        .iter()
        .find(|curve| oid_of(**curve) == parameters);
    known.copied().ok_or_else(|| {
        FaultKind::UnfitKey.because(format!("the key's curve is none of {}", Curve::choices()))
    })
}

/// Most tokens wrap the point in an OCTET STRING, and some do not. Either way it comes last.
fn bare_point(encoded: &[u8], curve: Curve) -> &[u8] {
    let length = match curve {
        Curve::P256 | Curve::P384 | Curve::P521 => 1 + 2 * curve.width(),
        Curve::Ed25519 => curve.width(),
    };
    &encoded[encoded.len().saturating_sub(length)..]
}
