//! What the HTTP clients for issuers, providers and the command line have in common.

mod authorities;

use reqwest::ClientBuilder;
use reqwest::redirect::Policy;
use url::{Host, Url};

pub use self::authorities::Authorities;

/// Some firewalls refuse a request without one.
pub const USER_AGENT: &str = concat!("policy-keys/", env!("CARGO_PKG_VERSION"));

/// For a server that is sent a credential, or whose answers are believed.
pub fn secure_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).map_err(|_| "is not a URL")?;
    match url.scheme() {
        _ if url.password().is_some() => Err("must not hold a password"),
        "https" => Ok(url),
        "http" if is_loopback(&url) => Ok(url),
        _ => Err("must be an https URL, or http on a loopback address"),
    }
}

/// A redirect could take a credential, or our trust, to another host.
pub fn client_for(url: &Url) -> ClientBuilder {
    let builder = reqwest::Client::builder().redirect(Policy::none());
    if is_loopback(url) {
        builder.no_proxy()
    } else {
        builder
    }
}

/// Whether a request to `url` stays on this machine.
pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

/// An HTTP client's error says little without its sources.
pub fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source())
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ")
}
