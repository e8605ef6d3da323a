//! HSMs and key management services, behind one narrow interface: `Backend`.
//!
//! The rest of the service sees a `Provider`, which adds time limits, health and metrics, and
//! checks every signature. Nothing of a vendor's API is known outside its own module.

mod attempts;
#[cfg(feature = "aws-kms")]
mod aws_kms;
#[cfg(feature = "azure-key-vault")]
mod azure;
mod backend;
mod calls;
mod config;
#[cfg(feature = "testing")]
pub mod fake;
mod health;
mod http;
mod pkcs11;
mod registry;
mod secret_file;
mod transit;
mod trials;
mod wrapped_key;

pub use self::calls::{CALL_TIMEOUT, Provider};
pub use self::registry::Providers;
pub use self::trials::Signers;
pub use self::wrapped_key::WrappedSealingKey;
