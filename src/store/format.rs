//! The JSON inside a sealed record.
//!
//! Users' databases and backups hold this format: add optional members, and change none. It is
//! also the only code that serialises key material, which is why the domain types cannot.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::KeysetRecord;
use crate::access::{AccessKey, AccessKeyKind, KeyValue};
use crate::clock::Timestamp;
use crate::crypto::{Algorithm, Certificate, Curve, KeyPair, KeySpec, Material, PublicKey, Secret};
use crate::encoding::{base64, json};
use crate::keyset::{
    History, JwksAccess, Key, Keyset, KeysetId, KeysetName, Lifetimes, Origin, RotationPolicy,
    Settings, Status,
};

#[derive(Serialize, Deserialize)]
struct StoredKeyset {
    name: String,
    issuer: Option<String>,
    max_token_lifetime: i64,
    jwks_access: JwksAccess,
    publish_encryption_keys: bool,
    exportable: bool,
    rotation: Option<StoredPolicy>,
    as_of: Timestamp,
    replaced_at: BTreeMap<String, Timestamp>,
    keys: Vec<StoredKey>,
    access_keys: Vec<StoredAccessKey>,
}

#[derive(Serialize, Deserialize)]
struct StoredPolicy {
    every: i64,
    alg: Algorithm,
    bits: Option<usize>,
}

#[derive(Serialize, Deserialize)]
struct StoredKey {
    kid: String,
    alg: Algorithm,
    status: Status,
    origin: Origin,
    by_rotation: bool,
    nbf: Option<Timestamp>,
    exp: Option<Timestamp>,
    created_at: Timestamp,
    initial_lifetime: i64,
    raised_lifetimes: Vec<(Timestamp, i64)>,
    public: Option<StoredPublicKey>,
    /// PKCS#8 if there is a public key, else the secret.
    private: Option<Zeroizing<String>>,
    chain: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum StoredPublicKey {
    Rsa { n: String, e: String },
    Point { curve: Curve, point: String },
}

#[derive(Serialize, Deserialize)]
struct StoredAccessKey {
    id: String,
    kind: AccessKeyKind,
    name: Option<String>,
    value: Zeroizing<String>,
    created_at: Timestamp,
}

pub fn write_keyset(
    KeysetRecord {
        name,
        keyset,
        access_keys,
    }: &KeysetRecord,
) -> Zeroizing<Vec<u8>> {
    let settings = &keyset.settings;
    Zeroizing::new(json::to_vec(&StoredKeyset {
        name: name.to_string(),
        issuer: settings.issuer.clone(),
        max_token_lifetime: settings.max_token_lifetime,
        jwks_access: settings.jwks_access,
        publish_encryption_keys: settings.publish_encryption_keys,
        exportable: settings.exportable,
        rotation: settings
            .rotation
            .map(|RotationPolicy { every, spec }| StoredPolicy {
                every,
                alg: spec.alg,
                bits: spec.bits,
            }),
        as_of: keyset.history.as_of,
        replaced_at: keyset.history.replaced_at.clone(),
        keys: keyset.keys.iter().map(StoredKey::new).collect(),
        access_keys: access_keys.iter().map(StoredAccessKey::new).collect(),
    }))
}

pub fn read_keyset(bytes: &[u8]) -> Option<KeysetRecord> {
    let stored: StoredKeyset = serde_json::from_slice(bytes).ok()?;
    let name = KeysetName::parse(&stored.name)?;
    let settings = Settings {
        issuer: stored.issuer,
        max_token_lifetime: stored.max_token_lifetime,
        jwks_access: stored.jwks_access,
        publish_encryption_keys: stored.publish_encryption_keys,
        exportable: stored.exportable,
        rotation: stored
            .rotation
            .map(|StoredPolicy { every, alg, bits }| RotationPolicy {
                every,
                spec: KeySpec { alg, bits },
            }),
    };
    let keys = stored
        .keys
        .into_iter()
        .map(StoredKey::read)
        .collect::<Option<_>>()?;
    let history = History {
        as_of: stored.as_of,
        replaced_at: stored.replaced_at,
    };
    let access_keys = stored
        .access_keys
        .into_iter()
        .map(|key| key.read(Some(name.id.clone())))
        .collect();
    Some(KeysetRecord {
        name,
        keyset: Keyset {
            settings,
            keys,
            history,
        },
        access_keys,
    })
}

pub fn write_access_key(key: &AccessKey) -> Zeroizing<Vec<u8>> {
    Zeroizing::new(json::to_vec(&StoredAccessKey::new(key)))
}

pub fn read_access_key(bytes: &[u8]) -> Option<AccessKey> {
    serde_json::from_slice::<StoredAccessKey>(bytes)
        .ok()
        .map(|key| key.read(None))
}

impl StoredKey {
    fn new(key: &Key) -> Self {
        let private = match key.material.as_ref() {
            Material::Secret(secret) => Some(secret.expose()),
            Material::Pair(pair) => Some(pair.expose_pkcs8()),
            Material::Public(_) => None,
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
            initial_lifetime: key.lifetimes.initial,
            raised_lifetimes: key.lifetimes.raises.clone(),
            public: key.material.public().map(StoredPublicKey::new),
            private: private.map(|bytes| Zeroizing::new(base64::standard(bytes))),
            chain: key
                .chain
                .iter()
                .map(|certificate| base64::standard(certificate.der()))
                .collect(),
        }
    }

    fn read(self) -> Option<Key> {
        let material = match (self.public, self.private) {
            (Some(public), Some(pkcs8)) => Material::Pair(KeyPair::from_storage(
                public.read()?,
                Zeroizing::new(base64::decode_standard(pkcs8)?),
            )),
            (Some(public), None) => Material::Public(public.read()?),
            (None, secret) => {
                Material::Secret(Secret::new(base64::decode_standard(secret?)?).ok()?)
            }
        };
        Some(Key {
            kid: self.kid,
            alg: self.alg,
            status: self.status,
            origin: self.origin,
            by_rotation: self.by_rotation,
            nbf: self.nbf,
            exp: self.exp,
            created_at: self.created_at,
            lifetimes: Lifetimes {
                initial: self.initial_lifetime,
                raises: self.raised_lifetimes,
            },
            material: Arc::new(material),
            chain: self
                .chain
                .iter()
                .map(|der| Some(Certificate::new(&base64::decode_standard(der)?)))
                .collect::<Option<_>>()?,
        })
    }
}

impl StoredPublicKey {
    fn new(key: &PublicKey) -> Self {
        match key {
            PublicKey::Rsa { n, e } => Self::Rsa {
                n: base64::standard(n),
                e: base64::standard(e),
            },
            PublicKey::Point { curve, point } => Self::Point {
                curve: *curve,
                point: base64::standard(point),
            },
        }
    }

    fn read(self) -> Option<PublicKey> {
        Some(match self {
            Self::Rsa { n, e } => PublicKey::Rsa {
                n: base64::decode_standard(n)?,
                e: base64::decode_standard(e)?,
            },
            Self::Point { curve, point } => PublicKey::Point {
                curve,
                point: base64::decode_standard(point)?,
            },
        })
    }
}

impl StoredAccessKey {
    fn new(key: &AccessKey) -> Self {
        let value = Zeroizing::new(key.value.expose().to_owned());
        Self {
            id: key.id.clone(),
            kind: key.kind,
            name: key.name.clone(),
            value,
            created_at: key.created_at,
        }
    }

    fn read(self, keyset: Option<KeysetId>) -> AccessKey {
        let value = KeyValue::new(self.value.to_string());
        AccessKey {
            id: self.id,
            kind: self.kind,
            name: self.name,
            keyset,
            value,
            created_at: self.created_at,
        }
    }
}
