//! The table of permissions. Every route names an `Operation`, and one without a row does not
//! compile.

use super::{NamedRole, Role};
use crate::named::named_enum;

named_enum!(Operation {
    Health = "health",
    Ready = "ready",
    OpenApi = "openApi",
    Console = "console",
    Jwks = "jwks",
    DefaultJwks = "defaultJwks",
    Discovery = "discovery",
    ServerMetadata = "serverMetadata",
    Preflight = "preflight",
    Metrics = "metrics",
    ListKeysets = "listKeysets",
    CountKeysets = "countKeysets",
    CreateKeyset = "createKeyset",
    GetKeyset = "getKeyset",
    ReplaceKeyset = "replaceKeyset",
    UpdateKeyset = "updateKeyset",
    DeleteKeyset = "deleteKeyset",
    RestoreKeyset = "restoreKeyset",
    GenerateKey = "generateKey",
    UploadSecret = "uploadSecret",
    UploadPkcs12 = "uploadPkcs12",
    UploadCertificate = "uploadCertificate",
    ImportKey = "importKey",
    ImportJwks = "importJwks",
    AdoptKey = "adoptKey",
    ListProviders = "listProviders",
    GetActiveKey = "getActiveKey",
    ListKeys = "listKeys",
    CountKeys = "countKeys",
    GetKey = "getKey",
    UpdateKey = "updateKey",
    RequestCertificate = "requestCertificate",
    SetCertificate = "setCertificate",
    GetPublicKeyPem = "getPublicKeyPem",
    GetCertificatePem = "getCertificatePem",
    Rotate = "rotate",
    Status = "status",
    Sign = "sign",
    SignBatch = "signBatch",
    Token = "token",
    Verify = "verify",
    Encrypt = "encrypt",
    Decrypt = "decrypt",
    ExportActiveKey = "exportActiveKey",
    ListAccessKeys = "listAccessKeys",
    CreateAccessKey = "createAccessKey",
    UpdateAccessKey = "updateAccessKey",
    RegenerateAccessKey = "regenerateAccessKey",
    DeleteAccessKey = "deleteAccessKey",
    GetKeysetAccessKey = "getKeysetAccessKey",
    ListTrustRules = "listTrustRules",
    GetTrustRule = "getTrustRule",
    PutTrustRule = "putTrustRule",
    DeleteTrustRule = "deleteTrustRule",
    ExplainToken = "explainToken",
    WhoAmI = "whoami",
    Audit = "audit",
});

/// The keyset that a call is aimed at, whether or not it exists.
#[derive(Clone, Copy, Debug, Default)]
pub struct Target<'a> {
    pub keyset: &'a str,
    pub jwks_needs_key: bool,
    pub hides_public_keys: bool,
}

/// Who may call an operation, besides the master key, which may call all.
#[derive(Clone, Copy, PartialEq)]
enum Who {
    Admins,
    Readers,
    /// Host keys, and the target's own keyset keys.
    Signers,
    QueryKeys,
    /// Query keys, unless the target holds encryption keys that it does not publish.
    QueryKeysIfPublished,
    MetricsKeys,
    AnyRole,
    AnyoneIfJwksIsOpen,
    Anyone,
}

impl Operation {
    #[rustfmt::skip]
    fn open_to(self) -> &'static [Who] {
        use {Operation::*, Who::*};
        match self {
            Health | Ready | OpenApi | Console | Preflight
                => &[Anyone],
            Jwks | DefaultJwks | Discovery | ServerMetadata
                => &[Admins, Readers, Signers, QueryKeysIfPublished, AnyoneIfJwksIsOpen],
            // For all but admins and readers, the PEM files are only those of the active key.
            GetActiveKey | GetPublicKeyPem | GetCertificatePem
                => &[Admins, Readers, Signers, QueryKeysIfPublished],
            Verify
                => &[Admins, Signers, QueryKeys],
            Sign | SignBatch | Token | Encrypt | Decrypt | ExportActiveKey
                => &[Admins, Signers],
            Metrics
                => &[Admins, Readers, MetricsKeys],
            ListKeysets | CountKeysets | GetKeyset | ListKeys | CountKeys | GetKey | Status
                => &[Admins, Readers],
            CreateKeyset | ReplaceKeyset | UpdateKeyset | DeleteKeyset | RestoreKeyset
            | GenerateKey | UploadSecret | UploadPkcs12 | UploadCertificate | ImportKey
            | ImportJwks | UpdateKey | Rotate | Audit | ListProviders | RequestCertificate
            | SetCertificate
                => &[Admins],
            WhoAmI
                => &[AnyRole],
            ListAccessKeys | CreateAccessKey | UpdateAccessKey | RegenerateAccessKey
            | DeleteAccessKey | GetKeysetAccessKey | ListTrustRules | GetTrustRule | PutTrustRule
            | DeleteTrustRule | ExplainToken
                => &[],
            // It reaches every key that a provider's credential does.
            AdoptKey
                => &[],
        }
    }

    /// Whether it needs no credential.
    pub fn is_anonymous(self, target: Target<'_>) -> bool {
        self.open_to().iter().any(|who| {
            *who == Who::Anyone || (*who == Who::AnyoneIfJwksIsOpen && !target.jwks_needs_key)
        })
    }

    /// Who may call it, for the API's reference.
    pub fn callers_in_words(self) -> String {
        let others = match self.open_to() {
            _ if self == Self::Token => {
                return "a host or keyset key whose limits set `sub`".to_owned();
            }
            [Who::Anyone] => return "none".to_owned(),
            [Who::AnyRole] => return "any".to_owned(),
            others => others,
        };
        let mut callers = vec!["the master key"];
        callers.extend(others.iter().filter_map(|who| match who {
            Who::Admins => Some("an admin key"),
            Who::Readers => Some("a token with the role `Reader`"),
            Who::Signers if self.is_open_to_the_limited() => Some("a host or keyset key"),
            Who::Signers => Some("a host or keyset key without limits"),
            Who::QueryKeys | Who::QueryKeysIfPublished => Some("a query key"),
            Who::MetricsKeys => Some("a metrics key"),
            Who::AnyRole | Who::AnyoneIfJwksIsOpen | Who::Anyone => None,
        }));
        let callers = match callers.split_last() {
            Some((last, rest)) if !rest.is_empty() => format!("{}, or {last}", rest.join(", ")),
            _ => callers.concat(),
        };
        if others.contains(&Who::AnyoneIfJwksIsOpen) {
            format!("none, unless the keyset's `jwksAccess` is `key`; then {callers}")
        } else {
            callers
        }
    }

    /// Whether a signer with limits may make the call too. A key or a ciphertext in their hands
    /// would go round those limits.
    pub fn is_open_to_the_limited(self) -> bool {
        use Operation::*;
        matches!(
            self,
            Sign | SignBatch
                | Token
                | Verify
                | GetActiveKey
                | GetPublicKeyPem
                | GetCertificatePem
                | Jwks
                | DefaultJwks
                | Discovery
                | ServerMetadata
                | WhoAmI
        )
    }

    /// Whether it has a key sign, verify, encrypt or decrypt, or hands one out.
    pub fn uses_keys(self) -> bool {
        use Operation::*;
        matches!(
            self,
            Sign | SignBatch | Token | Verify | Encrypt | Decrypt | ExportActiveKey
        )
    }

    /// Whether any of these roles may make the call.
    pub fn permits(self, roles: &[NamedRole], target: Target<'_>) -> bool {
        let open_to = |who| self.open_to().contains(&who);
        roles.iter().any(|named| match &named.role {
            _ if open_to(Who::AnyRole) => true,
            Role::Master => true,
            Role::Admin => open_to(Who::Admins),
            Role::Reader => open_to(Who::Readers),
            Role::Host => open_to(Who::Signers),
            Role::Keyset(own) => open_to(Who::Signers) && own.matches(target.keyset),
            Role::Query => {
                open_to(Who::QueryKeys)
                    || (open_to(Who::QueryKeysIfPublished) && !target.hides_public_keys)
            }
            Role::Metrics => open_to(Who::MetricsKeys),
        })
    }
}
