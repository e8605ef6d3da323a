//! What did not stop a call, but its caller should know.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::named::{Open, named_enum};

named_enum!(WarningCode {
    // How a request was read.
    UnknownMember = "unknownMember",
    Milliseconds = "milliseconds",
    // What a change did.
    Unchanged = "unchanged",
    AlsoDisabled = "alsoDisabled",
    UpcomingKeyKept = "upcomingKeyKept",
    Expired = "expired",
    NeverActive = "neverActive",
    WeakKey = "weakKey",
    ShortNotice = "shortNotice",
    // The state of a keyset.
    NoActiveKey = "noActiveKey",
    GapAhead = "gapAhead",
    OnFallback = "onFallback",
    JwksTooLarge = "jwksTooLarge",
    DamagedKeyset = "damagedKeyset",
    NewerKeyset = "newerKeyset",
    // Access keys.
    HostKey = "hostKey",
});

/// Something that did not stop a call, but that its caller should know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Warning {
    #[schema(schema_with = Open::<WarningCode>::schema)]
    pub code: Open<WarningCode>,
    pub message: String,
}

impl WarningCode {
    /// A warning of this kind. The message says what happened and what to do about it.
    pub fn because(self, message: impl Into<String>) -> Warning {
        Warning {
            code: Open::Known(self),
            message: message.into(),
        }
    }
}
