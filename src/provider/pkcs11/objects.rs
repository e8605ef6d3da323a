//! What is done with a token's keys, inside one session.

use std::ffi::c_ulong;

use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::MechanismType;
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::mechanism::rsa::{PkcsMgfType, PkcsPssParams};
use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use cryptoki::session::Session;

use super::module::Failure;
use crate::crypto::{Algorithm, Curve, Family, Handle, KeySpec, PublicKey, RSA_EXPONENT};
use crate::import;
use crate::keyset::KEY_NAME_PREFIX;
use crate::named::Named;
use crate::provider::backend::{Fault, FaultKind, Generated};

/// A reference that is no label may be this, and a key's id in hex.
const ID_PREFIX: &str = "id:";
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
pub fn generate(session: &Session, label: &str, spec: KeySpec) -> Result<Generated, Failure> {
    let common = vec![
        Attribute::Token(true),
        Attribute::Label(label.into()),
        // A NetHSM names a key by its id, so the label must be that too.
        Attribute::Id(label.into()),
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
    let generate = |private: &[Attribute]| session.generate_key_pair(&mechanism, &public, private);
    let (public_half, private_half) = match generate(&private) {
        // CloudHSM wants this attribute to equal `Sign`, and other tokens default it to true.
        Err(error) if is_about_the_template(&error) => {
            private.retain(|attribute| !matches!(attribute, Attribute::SignRecover(_)));
            generate(&private)
        }
        generated => generated,
    }?;
    // By the handles, since a search may not find a key this new.
    let handle = handle_of(session, private_half, label);
    Ok(match (handle, read_public_key(session, public_half)) {
        (Ok(handle), Ok(Some(public))) => Generated::Shown(handle, public),
        _ => Generated::Named(label.to_owned()),
    })
}

/// The one private key of this reference, and its public half.
pub fn find_pair(session: &Session, label: &str) -> Result<(Handle, PublicKey), Failure> {
    let (private, handle) = match find_by_label(session, ObjectClass::PRIVATE_KEY, label) {
        Err(Failure::Other(fault)) if fault.kind == FaultKind::NoSuchKey => {
            find_unlabelled(session, label)
        }
        found => found,
    }?;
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

/// By both its label and its id, or else by its id, for a key that was not named by its label.
pub fn find_private_key(session: &Session, key: &Handle) -> Result<ObjectHandle, Failure> {
    let found = find_exactly(session, ObjectClass::PRIVATE_KEY, key)?;
    if found.is_empty() && !key.version.is_empty() {
        return find_by_id(session, id_of(key));
    }
    only_one(found, "private key")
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

/// The one object of this class and label.
pub fn find_by_label(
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
    Ok((object, handle_of(session, object, label)?))
}

/// A private key by its id, or by the label of its certificate, as Java's keytool leaves it.
fn find_unlabelled(session: &Session, reference: &str) -> Result<(ObjectHandle, Handle), Failure> {
    let template = [
        Attribute::Class(ObjectClass::CERTIFICATE),
        Attribute::Label(reference.into()),
    ];
    let typed_id = reference
        .strip_prefix(ID_PREFIX)
        .and_then(|id| hex::decode(id.replace(':', "")).ok());
    let mut ids = Vec::from_iter(typed_id.filter(|id| !id.is_empty()));
    if ids.is_empty() {
        for certificate in session.find_objects(&template)? {
            ids.extend(bytes_of(session, certificate, AttributeType::Id)?);
        }
    }
    // The certificates of a chain can share a label, and only one has a key.
    let mut objects = Vec::new();
    ids.sort();
    ids.dedup();
    for id in ids {
        objects.extend(session.find_objects(&[
            Attribute::Class(ObjectClass::PRIVATE_KEY),
            Attribute::Id(id),
        ])?);
    }
    let object = only_one(objects, "private key")?;
    // A key that the service made keeps its name, or it would look unused under that.
    let label =
        bytes_of(session, object, AttributeType::Label)?.and_then(|it| String::from_utf8(it).ok());
    let own_name = label.filter(|label| label.starts_with(KEY_NAME_PREFIX));
    Ok((
        object,
        handle_of(session, object, own_name.as_deref().unwrap_or(reference))?,
    ))
}

fn find_by_id(session: &Session, id: Vec<u8>) -> Result<ObjectHandle, Failure> {
    let template = [
        Attribute::Class(ObjectClass::PRIVATE_KEY),
        Attribute::Id(id),
    ];
    only_one(session.find_objects(&template)?, "private key")
}

fn handle_of(session: &Session, object: ObjectHandle, reference: &str) -> Result<Handle, Failure> {
    let id = bytes_of(session, object, AttributeType::Id)?;
    Ok(Handle {
        reference: reference.to_owned(),
        version: hex::encode(id.unwrap_or_default()),
    })
}

fn is_about_the_template(error: &Error) -> bool {
    use RvError::{
        AttributeReadOnly, AttributeTypeInvalid, AttributeValueInvalid, TemplateInconsistent,
    };
    matches!(
        error,
        Error::Pkcs11(
            AttributeReadOnly | AttributeTypeInvalid | AttributeValueInvalid | TemplateInconsistent,
            _
        )
    )
}

/// By both label and id.
pub fn find_exactly(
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
        _ => FaultKind::UnfitKey.because(format!("more than one {what} has that reference")),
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
    use Attribute::{EcParams, EcPoint, Id, Label, Modulus, PublicExponent, Value};
    Ok(match session.get_attributes(object, &[attribute])?.pop() {
        Some(
            Id(bytes)
            | Label(bytes)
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
