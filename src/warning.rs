//! What did not stop a call, but its caller should know.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::named::{Open, named_enum};

named_enum!(WarningCode {
    // How a request was read.
    UnknownMember = "unknownMember",
    Milliseconds = "milliseconds",
    SkippedKey = "skippedKey",
    SecretHasBlanks = "secretHasBlanks",
    AlgorithmAssumed = "algorithmAssumed",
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
            | CertificateExpires | NotPublished
                => Severity::Warning,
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

    /// Whether it has this code.
    pub fn is(&self, code: WarningCode) -> bool {
        self.code.known() == Some(code)
    }
}

fn severity_from_an_older_release() -> Severity {
    Severity::Warning
}
