//! The HTTP edge. It translates between HTTP and `api` types, and leaves every rule to the service.
//!
//! Every request takes the path in `dispatch`. Each file of `endpoints/` holds some routes with
//! their handlers.

mod answer;
mod app;
mod body;
mod credentials;
mod dialect;
mod dispatch;
mod endpoints;
mod metrics;
mod observe;
mod openapi;
mod operation_notes;
mod paced;
mod query;
mod reply;
mod route;
mod router;
mod server;
mod tls;

pub use self::server::{Options, Server};
pub use self::tls::TlsFiles;
#[cfg(feature = "testing")]
pub use self::{dialect::Dialect, endpoints::all as routes};
