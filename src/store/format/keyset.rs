//! A keyset's record, with its keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::access_key::StoredAccessKey;
use crate::access::AccessKey;
use crate::clock::Timestamp;
use crate::crypto::{
    Algorithm, Certificate, Curve, Handle, KeyPair, KeySpec, Material, PublicKey, RemoteKey,
    Secret, Subject,
};
use crate::encoding::base64;
use crate::keyset::{
    CertificatePolicy, History, JwksAccess, Key, Keyset, KeysetId, KeysetName, Lifetimes, Origin,
    RotationPolicy, Settings, Status,
};
use crate::store::envelope::{self, Cause, FIRST_FORMAT, SECOND_FORMAT, second_format_if};

/// A keyset's access keys are part of its record, so they follow it into a `.bak` and out again.
#[derive(Clone, Debug)]
pub struct KeysetRecord {
    pub name: KeysetName,
    pub keyset: Keyset,
    pub access_keys: Vec<AccessKey>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredKeyset {
    name: String,
    issuer: Option<String>,
    max_token_lifetime: i64,
    jwks_access: JwksAccess,
    publish_encryption_keys: bool,
    exportable: bool,
    rotation: Option<StoredPolicy>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    add_jti: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    provider: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    certificate: Option<StoredCertificatePolicy>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    also_publish: Vec<String>,
    as_of: Timestamp,
    replaced_at: BTreeMap<String, Timestamp>,
    keys: Vec<StoredKey>,
    access_keys: Vec<StoredAccessKey>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredCertificatePolicy {
    subject: String,
    valid_for: i64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredPolicy {
    every: i64,
    alg: Algorithm,
    bits: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ecdh_curve: Option<Curve>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredKey {
    kid: String,
    alg: Algorithm,
    status: Status,
    origin: Origin,
    by_rotation: bool,
    nbf: Option<Timestamp>,
    exp: Option<Timestamp>,
    created_at: Timestamp,
    // These three are hints, for repairs after a wrong clock, for warnings and for rolling back. An older
    // release may drop them, so they raise no format.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    nbf_by_admin: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    may_have_signed_until: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    leaf_was_attached: bool,
    initial_lifetime: i64,
    raised_lifetimes: Vec<(Timestamp, i64)>,
    public: Option<StoredPublicKey>,
    /// PKCS#8 if there is a public key, else the secret.
    private: Option<Zeroizing<String>>,
    /// In place of `private`.
    #[serde(skip_serializing_if = "Option::is_none")]
    remote: Option<StoredAddress>,
    chain: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct StoredAddress {
    provider: String,
    reference: String,
    version: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[serde(rename_all = "snake_case")]
pub(super) enum StoredPublicKey {
    Rsa { n: String, e: String },
    Point { curve: Curve, point: String },
    MlDsa { key: String },
}

/// In the oldest format that holds all of it.
pub fn write_keyset(record: &KeysetRecord) -> Zeroizing<Vec<u8>> {
    let stored = StoredKeyset::new(record);
    envelope::write(stored.format(), &stored)
}

/// `row_name` is the name that the record is stored under.
pub fn read_keyset(content: &[u8], row_name: &str) -> Result<KeysetRecord, Cause> {
    envelope::read::<StoredKeyset>(content)?.read(row_name)
}

impl StoredKeyset {
    fn new(record: &KeysetRecord) -> Self {
        let Keyset {
            settings,
            keys,
            history,
        } = &record.keyset;
        let Settings {
            issuer,
            max_token_lifetime,
            jwks_access,
            publish_encryption_keys,
            exportable,
            rotation,
            add_jti,
            provider,
            certificate,
            also_publish,
        } = settings.clone();
        Self {
            name: record.name.to_string(),
            issuer,
            max_token_lifetime,
            jwks_access,
            publish_encryption_keys,
            exportable,
            rotation: rotation.map(StoredPolicy::new),
            add_jti,
            provider,
            certificate: certificate.map(|policy| StoredCertificatePolicy {
                subject: policy.subject.to_string(),
                valid_for: policy.valid_for,
            }),
            also_publish: also_publish.iter().map(KeysetId::to_string).collect(),
            as_of: history.as_of,
            replaced_at: history.replaced_at.clone(),
            keys: keys.iter().map(StoredKey::new).collect(),
            access_keys: record
                .access_keys
                .iter()
                .map(StoredAccessKey::new)
                .collect(),
        }
    }

    fn format(&self) -> u32 {
        let Self {
            name: _,
            issuer: _,
            max_token_lifetime: _,
            jwks_access: _,
            publish_encryption_keys: _,
            exportable: _,
            rotation,
            add_jti,
            provider,
            certificate,
            also_publish,
            as_of: _,
            replaced_at: _,
            keys,
            access_keys,
        } = self;
        let has_a_new_setting =
            *add_jti || provider.is_some() || certificate.is_some() || !also_publish.is_empty();
        let of_policy = rotation.iter().map(|policy| format_with(policy.alg));
        let of_keys = keys
            .iter()
            .map(|key| format_with(key.alg).max(second_format_if(key.remote.is_some())));
        let of_access_keys = access_keys.iter().map(StoredAccessKey::format);
        of_policy
            .chain(of_keys)
            .chain(of_access_keys)
            .fold(second_format_if(has_a_new_setting), u32::max)
    }

    fn read(self, row_name: &str) -> Result<KeysetRecord, Cause> {
        // The record has the id as it was typed. The row says whether it is a `.bak`.
        let parse = |name| KeysetName::parse(name).ok_or(Cause::Damaged("its name"));
        let name = KeysetName {
            id: parse(&self.name)?.id,
            bak: parse(row_name)?.bak,
        };
        let also_publish = self.also_publish.iter().map(|name| Ok(parse(name)?.id));
        let keyset = Keyset {
            settings: Settings {
                issuer: self.issuer,
                max_token_lifetime: self.max_token_lifetime,
                jwks_access: self.jwks_access,
                publish_encryption_keys: self.publish_encryption_keys,
                exportable: self.exportable,
                rotation: self.rotation.map(StoredPolicy::read),
                add_jti: self.add_jti,
                provider: self.provider,
                certificate: self.certificate.map(|stored| CertificatePolicy {
                    subject: Subject::from_storage(stored.subject),
                    valid_for: stored.valid_for,
                }),
                also_publish: also_publish.collect::<Result<_, _>>()?,
            },
            keys: read_each(self.keys, StoredKey::read)?,
            history: History {
                as_of: self.as_of,
                replaced_at: self.replaced_at,
            },
        };
        let access_keys = read_each(self.access_keys, |key| key.read(Some(name.id.clone())))?;
        Ok(KeysetRecord {
            name,
            keyset,
            access_keys,
        })
    }
}

/// The first format that has this algorithm.
fn format_with(alg: Algorithm) -> u32 {
    use Algorithm::*;
    match alg {
        Rs256 | Rs384 | Rs512 | Ps256 | Ps384 | Ps512 | Es256 | Es384 | Es512 | EdDsa => {
            FIRST_FORMAT
        }
        Hs256 | Hs384 | Hs512 | RsaOaep256 | RsaOaep | Dir => FIRST_FORMAT,
        EcdhEsA256Kw | EcdhEsA128Kw | EcdhEs | MlDsa44 | MlDsa65 | MlDsa87 => SECOND_FORMAT,
    }
}

impl StoredPolicy {
    fn new(RotationPolicy { every, spec }: RotationPolicy) -> Self {
        let KeySpec {
            alg,
            bits,
            ecdh_curve,
        } = spec;
        Self {
            every,
            alg,
            bits,
            ecdh_curve,
        }
    }

    fn read(self) -> RotationPolicy {
        let Self {
            every,
            alg,
            bits,
            ecdh_curve,
        } = self;
        RotationPolicy {
            every,
            spec: KeySpec {
                alg,
                bits,
                ecdh_curve,
            },
        }
    }
}

impl StoredKey {
    fn new(key: &Key) -> Self {
        let private = match key.material.as_ref() {
            Material::Secret(secret) => Some(secret.expose()),
            Material::Pair(pair) => Some(pair.expose_pkcs8()),
            Material::Remote(_) | Material::Public(_) => None,
        };
        Self {
            kid: key.kid.clone(),
            alg: key.alg,
            status: key.status,
            origin: key.origin,
            by_rotation: key.by_rotation,
            nbf: key.nbf,
            exp: key.exp,
            created_at: key.created_at,
            nbf_by_admin: key.nbf_by_admin,
            may_have_signed_until: key.may_have_signed_until,
            leaf_was_attached: key.leaf_was_attached,
            initial_lifetime: key.lifetimes.initial,
            raised_lifetimes: key.lifetimes.changes.clone(),
            public: key.material.public().map(StoredPublicKey::new),
            private: private.map(|bytes| Zeroizing::new(base64::standard(bytes))),
            remote: key.material.remote().map(StoredAddress::new),
            chain: key
                .chain
                .iter()
                .map(|certificate| base64::standard(certificate.der()))
                .collect(),
        }
    }

    fn read(self) -> Result<Key, Cause> {
        let material = match (self.public, self.private) {
            (Some(public), Some(pkcs8)) => {
                let pkcs8 = Zeroizing::new(decode(&pkcs8, "a private key")?);
                Material::Pair(KeyPair::from_storage(public.read()?, pkcs8))
            }
            (Some(public), None) => match self.remote {
                Some(address) => Material::Remote(address.read(public.read()?)),
                None => Material::Public(public.read()?),
            },
            (None, Some(secret)) => {
                let secret = Secret::new(decode(&secret, "a secret")?);
                Material::Secret(secret.map_err(|_| Cause::Damaged("the length of a secret"))?)
            }
            (None, None) => return Err(Cause::Damaged("a key without material")),
        };
        let chain = read_each(self.chain, |certificate| {
            Ok(Certificate::new(&decode(&certificate, "a certificate")?))
        })?;
        Ok(Key {
            kid: self.kid,
            alg: self.alg,
            status: self.status,
            origin: self.origin,
            by_rotation: self.by_rotation,
            nbf: self.nbf,
            exp: self.exp,
            created_at: self.created_at,
            nbf_by_admin: self.nbf_by_admin,
            may_have_signed_until: self.may_have_signed_until,
            lifetimes: Lifetimes {
                initial: self.initial_lifetime,
                changes: self.raised_lifetimes,
            },
            leaf_was_attached: self.leaf_was_attached,
            material: Arc::new(material),
            chain,
        })
    }
}

impl StoredAddress {
    pub fn new(key: &RemoteKey) -> Self {
        let Handle { reference, version } = key.handle.clone();
        Self {
            provider: key.provider.clone(),
            reference,
            version,
        }
    }

    pub fn read(self, public: PublicKey) -> RemoteKey {
        RemoteKey {
            provider: self.provider,
            handle: Handle {
                reference: self.reference,
                version: self.version,
            },
            public,
        }
    }
}

impl StoredPublicKey {
    pub fn new(key: &PublicKey) -> Self {
        match key {
            PublicKey::Rsa { n, e } => Self::Rsa {
                n: base64::standard(n),
                e: base64::standard(e),
            },
            PublicKey::Point { curve, point } => Self::Point {
                curve: *curve,
                point: base64::standard(point),
            },
            PublicKey::MlDsa { key, .. } => Self::MlDsa {
                key: base64::standard(key),
            },
        }
    }

    pub fn read(self) -> Result<PublicKey, Cause> {
        let decode = |text: &str| decode(text, "a public key");
        Ok(match self {
            Self::Rsa { n, e } => PublicKey::Rsa {
                n: decode(&n)?,
                e: decode(&e)?,
            },
            Self::Point { curve, point } => PublicKey::Point {
                curve,
                point: decode(&point)?,
            },
            Self::MlDsa { key } => PublicKey::ml_dsa(&decode(&key)?)
                .map_err(|_| Cause::Damaged("the length of a public key"))?,
        })
    }
}

/// Unlike `collect`, it leaves no spare room, which would be kept for as long as the keyset.
fn read_each<S, T>(stored: Vec<S>, read: impl Fn(S) -> Result<T, Cause>) -> Result<Vec<T>, Cause> {
    let mut items = Vec::with_capacity(stored.len());
    for item in stored {
        items.push(read(item)?);
    }
    Ok(items)
}

fn decode(text: &str, part: &'static str) -> Result<Vec<u8>, Cause> {
    base64::decode_standard(text).ok_or(Cause::Damaged(part))
}
