//! The table of permissions. Every route names an `Operation`. Its row says which roles may call it, and
//! what their scope must be. One without a row does not compile.

use super::{NamedRole, Role};
use super::{Scope, Scopes};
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
    PlanKeyset = "planKeyset",
    PlanUpdate = "planUpdate",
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
    GetAccessKey = "getAccessKey",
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
    Sso = "sso",
    Audit = "audit",
});

/// The keyset that a call is aimed at, whether or not it exists.
#[derive(Clone, Copy, Debug, Default)]
pub struct Target<'a> {
    pub keyset: &'a str,
    pub jwks_needs_key: bool,
    pub hides_public_keys: bool,
}

/// Who may call an operation, besides owners, who may call all.
#[derive(Clone, Copy, PartialEq)]
enum Who {
    Admins,
    Auditors,
    /// And auditors.
    Readers,
    Signers,
    QueryKeys,
    /// Query keys, unless the target holds encryption keys that it does not publish.
    QueryKeysIfPublished,
    MetricsKeys,
    AnyRole,
    AnyoneIfJwksIsOpen,
    Anyone,
}

/// What a role's scope must be, for the role to count.
#[derive(Clone, Copy, PartialEq)]
enum Needs {
    /// It must cover the keyset in the path.
    TheKeyset,
    /// Any will do, since the path names no keyset. The use case works on what is in scope.
    AnyScope,
    /// The role must have none.
    NoScope,
}

impl Operation {
    #[rustfmt::skip]
    fn row(self) -> (Needs, &'static [Who]) {
        use {Needs::*, Operation::*, Who::*};
        match self {
            Health | Ready | OpenApi | Console | Preflight | Sso => (AnyScope, &[Anyone]),
            WhoAmI => (AnyScope, &[AnyRole]),
            Metrics => (NoScope, &[Admins, Readers, MetricsKeys]),

            Jwks | DefaultJwks | Discovery | ServerMetadata =>
                (TheKeyset, &[Admins, Readers, Signers, QueryKeysIfPublished, AnyoneIfJwksIsOpen]),
            // For all but admins and readers, the PEM files are only those of the active key.
            GetActiveKey | GetPublicKeyPem | GetCertificatePem =>
                (TheKeyset, &[Admins, Readers, Signers, QueryKeysIfPublished]),
            Verify => (TheKeyset, &[Admins, Signers, QueryKeys]),
            Sign | SignBatch | Token | Encrypt | Decrypt | ExportActiveKey => (TheKeyset, &[Admins, Signers]),

            ListKeysets | CountKeysets => (AnyScope, &[Admins, Readers]),
            GetKeyset | ListKeys | CountKeys | GetKey | Status => (TheKeyset, &[Admins, Readers]),
            CreateKeyset => (AnyScope, &[Admins]),
            PlanKeyset => (AnyScope, &[Admins, Auditors]),
            PlanUpdate => (TheKeyset, &[Admins, Auditors]),
            ReplaceKeyset | UpdateKeyset | DeleteKeyset | RestoreKeyset | GenerateKey | UploadSecret
            | UploadPkcs12 | UploadCertificate | ImportKey | ImportJwks | UpdateKey | Rotate
            | RequestCertificate | SetCertificate => (TheKeyset, &[Admins]),
            // It reaches every key that a provider's credential does.
            AdoptKey => (NoScope, &[]),
            Audit | ListProviders => (AnyScope, &[Admins, Auditors]),

            ListAccessKeys | GetAccessKey | ListTrustRules | GetTrustRule | ExplainToken => (AnyScope, &[Auditors]),
            GetKeysetAccessKey => (TheKeyset, &[Auditors]),
            CreateAccessKey | UpdateAccessKey | RegenerateAccessKey | DeleteAccessKey | PutTrustRule
            | DeleteTrustRule => (AnyScope, &[]),
        }
    }

    fn open_to(self) -> &'static [Who] {
        self.row().1
    }

    /// What its dry run counts as. Auditors may plan a change of settings, and nothing else.
    pub fn in_a_dry_run(self) -> Self {
        match self {
            Self::CreateKeyset => Self::PlanKeyset,
            Self::UpdateKeyset => Self::PlanUpdate,
            other => other,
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
        let mut callers = vec!["the master key or the role `Owner`"];
        callers.extend(others.iter().filter_map(|who| match who {
            Who::Admins => Some("an admin key"),
            Who::Auditors => Some("the role `Auditor`"),
            Who::Readers => Some("the role `Reader` or `Auditor`"),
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
        let callers = match self.row().0 {
            Needs::NoScope => format!("{callers}; a role must have no scope"),
            Needs::TheKeyset | Needs::AnyScope => callers,
        };
        if others.contains(&Who::AnyoneIfJwksIsOpen) {
            format!("none, unless the keyset's `jwksAccess` is `key`; then {callers}")
        } else {
            callers
        }
    }

    /// For a caller who is refused. It is the same whatever the call is aimed at.
    pub fn role_needed(self) -> String {
        let (needs, open_to) = self.row();
        let least = open_to.iter().rev().find_map(|who| match who {
            Who::Signers => Some("Signer"),
            Who::Readers => Some("Reader"),
            Who::Auditors => Some("Auditor"),
            _ => None,
        });
        let role = least.map_or("Owner".to_owned(), |role| format!("{role} or Owner"));
        match needs {
            Needs::TheKeyset => format!("the role {role}, for this keyset"),
            Needs::AnyScope => format!("the role {role}"),
            Needs::NoScope => format!("the role {role}, without a scope"),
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

    /// Whether it shows the active key's public half.
    pub fn shows_a_public_key(self) -> bool {
        matches!(
            self,
            Self::GetActiveKey | Self::GetPublicKeyPem | Self::GetCertificatePem
        )
    }

    /// Whether any of these roles may make the call.
    pub fn permits(self, roles: &[NamedRole], target: Target<'_>) -> bool {
        let reaches_it = |named: &NamedRole| match self.row().0 {
            Needs::AnyScope => true,
            _ if named.scope == Scope::All => true,
            Needs::NoScope => false,
            // A `.bak` does nothing for a signer, who need not learn whether there is one.
            Needs::TheKeyset if named.role == Role::Signer && target.keyset.contains('.') => false,
            Needs::TheKeyset => named.scope.covers(target.keyset),
        };
        roles
            .iter()
            .any(|named| self.is_open_to(named.role, target) && reaches_it(named))
    }

    /// Where these roles allow it.
    pub fn scopes(self, roles: &[NamedRole]) -> Scopes {
        let allowing = roles
            .iter()
            .filter(|named| self.is_open_to(named.role, Target::default()));
        allowing.map(|named| named.scope.clone()).collect()
    }

    fn is_open_to(self, role: Role, target: Target<'_>) -> bool {
        let open_to = |who| self.open_to().contains(&who);
        match role {
            _ if open_to(Who::AnyRole) => true,
            Role::Owner => true,
            Role::Admin => open_to(Who::Admins),
            Role::Auditor => open_to(Who::Auditors) || open_to(Who::Readers),
            Role::Reader => open_to(Who::Readers),
            Role::Signer => open_to(Who::Signers),
            Role::Query => {
                open_to(Who::QueryKeys)
                    || (open_to(Who::QueryKeysIfPublished) && !target.hides_public_keys)
            }
            Role::Metrics => open_to(Who::MetricsKeys),
        }
    }
}
