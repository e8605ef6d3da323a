//! Outside issuers: fetching their keys, and verifying their tokens.
//!
//! What a verified token may do here is the service's decision.

mod fetch;
mod jwks_tokens;
mod keys;
mod source;
mod sso;
mod token;

pub use self::fetch::Fetcher;
pub use self::jwks_tokens::JwksTokens;
pub use self::keys::{INSTALLATION_HEADER, IsOurs, Origin};
pub use self::source::{KeySource, Location, SourceHealth};
pub use self::sso::Sso;
pub use self::token::{BearerToken, Invalid, KeysSeen, Signer, for_the_log};
