//! What did not stop a call, but its caller should know.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::named::{Open, named_enum};

const MAX_NAMES_IN_A_MESSAGE: usize = 20;

named_enum!(WarningCode {
    // How a request was read.
    UnknownMember = "unknownMember",
    Milliseconds = "milliseconds",
    SkippedKey = "skippedKey",
    SecretHasBlanks = "secretHasBlanks",
    AlgorithmAssumed = "algorithmAssumed",
    PssParameters = "pssParameters",
    UnusualSubject = "unusualSubject",
    // What a change did.
    Unchanged = "unchanged",
    AlsoDisabled = "alsoDisabled",
    UpcomingKeyKept = "upcomingKeyKept",
    Expired = "expired",
    NeverActive = "neverActive",
    WeakKey = "weakKey",
    CertificateNotPublished = "certificateNotPublished",
    // What a change means for signers and verifiers.
    SigningStops = "signingStops",
    BreaksLiveTokens = "breaksLiveTokens",
    VerifiersMustChange = "verifiersMustChange",
    ActiveKeyChanges = "activeKeyChanges",
    StillTrusted = "stillTrusted",
    AlgorithmChange = "algorithmChange",
    ShortNotice = "shortNotice",
    SharedSigners = "sharedSigners",
    RevokedElsewhere = "revokedElsewhere",
    StillEnabledElsewhere = "stillEnabledElsewhere",
    // The state of a keyset.
    NoActiveKey = "noActiveKey",
    CannotSign = "cannotSign",
    SigningFails = "signingFails",
    GapAhead = "gapAhead",
    OnFallback = "onFallback",
    JwksTooLarge = "jwksTooLarge",
    CertificateExpires = "certificateExpires",
    NotPublished = "notPublished",
    ProviderUnavailable = "providerUnavailable",
    DamagedKeyset = "damagedKeyset",
    NewerKeyset = "newerKeyset",
    // Credentials.
    HostKey = "hostKey",
    UnreadableTrustRule = "unreadableTrustRule",
    OverlappingRules = "overlappingRules",
    NoSuchKeyset = "noSuchKeyset",
    NullLimit = "nullLimit",
    LiteralStar = "literalStar",
    LifetimeTooLong = "lifetimeTooLong",
    AccessKeysReturn = "accessKeysReturn",
    AccessKeysDropped = "accessKeysDropped",
    InheritsAccess = "inheritsAccess",
    UnlimitedKey = "unlimitedKey",
});

named_enum!(
    /// `critical` if signing or verifying fails, and `warning` if someone should act.
    Severity {
        Info = "info",
        /// Someone should act.
        Warning = "warning",
        /// Signing or verifying fails now, or will by this change.
        Critical = "critical",
    }
);

/// Something that did not stop a call, but that its caller should know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Warning {
    #[schema(schema_with = Open::<WarningCode>::schema)]
    pub code: Open<WarningCode>,
    /// How much it matters.
    #[serde(default = "severity_from_an_older_release")]
    #[schema(required)]
    pub severity: Severity,
    /// What happened, and what to do about it.
    pub message: String,
}

impl WarningCode {
    /// A warning of this kind. The message says what happened and what to do about it.
    pub fn because(self, message: impl Into<String>) -> Warning {
        Warning {
            code: Open::Known(self),
            severity: self.usual_severity(),
            message: message.into(),
        }
    }

    #[rustfmt::skip]
    fn usual_severity(self) -> Severity {
        use WarningCode::*;
        match self {
            NoActiveKey | DamagedKeyset | NewerKeyset | SigningStops | BreaksLiveTokens
            | VerifiersMustChange | SigningFails
                => Severity::Critical,
            GapAhead | ShortNotice | AlgorithmChange | JwksTooLarge | WeakKey | UnknownMember
            | AlsoDisabled | SecretHasBlanks | UnreadableTrustRule | ProviderUnavailable
            | CertificateExpires | NotPublished | PssParameters | UnusualSubject | RevokedElsewhere
            | StillEnabledElsewhere | OverlappingRules | NoSuchKeyset | NullLimit | LiteralStar
            | LifetimeTooLong | AccessKeysReturn | AccessKeysDropped | InheritsAccess | UnlimitedKey => Severity::Warning,
            Milliseconds | SkippedKey | AlgorithmAssumed | Unchanged | UpcomingKeyKept | Expired
            | NeverActive | CertificateNotPublished | ActiveKeyChanges | StillTrusted | CannotSign
            | OnFallback | HostKey | SharedSigners
                => Severity::Info,
        }
    }
}

impl Warning {
    /// For the few warnings whose severity depends on the case.
    pub fn with_severity(self, severity: Severity) -> Self {
        Self { severity, ..self }
    }

    /// Its message, for a caller who is refused where others are only warned.
    pub fn as_a_refusal(&self) -> String {
        self.message.replace("ignored as unknown", "unknown member")
    }

    /// Whether it has this code.
    pub fn is(&self, code: WarningCode) -> bool {
        self.code.known() == Some(code)
    }
}

/// For a message, such as `'a', 'b' and 7 more`.
pub fn some_of(names: &[impl AsRef<str>]) -> String {
    let (named, others) = names.split_at(names.len().min(MAX_NAMES_IN_A_MESSAGE));
    let named: Vec<_> = named.iter().map(AsRef::as_ref).collect();
    let named = format!("'{}'", named.join("', '"));
    match others.len() {
        0 => named,
        count => format!("{named} and {count} more"),
    }
}

fn severity_from_an_older_release() -> Severity {
    Severity::Warning
}
