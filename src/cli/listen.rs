//! `--listen`, and the URLs that follow from it.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};

use tokio::net::{TcpSocket, lookup_host};
use url::Url;

use super::Failure;

/// How many connections may wait to be accepted.
const BACKLOG: u32 = 4096;

/// A bound socket, with its host as the operator spelt it.
pub struct Listening {
    pub listener: TcpListener,
    pub address: SocketAddr,
    host: String,
}

impl Listening {
    /// Takes `HOST:PORT`, `PORT` for loopback, or `:PORT` for every address.
    pub async fn bind(listen: &str) -> Result<Self, Failure> {
        let (host, port) = listen.rsplit_once(':').unwrap_or(("127.0.0.1", listen));
        let Ok(port) = port.parse() else {
            return Err(
                "--listen must be HOST:PORT, PORT for loopback, or :PORT for every address".into(),
            );
        };
        let bound = if host.is_empty() {
            bind_every_address(port)
        } else {
            bind_host(host, port).await
        };
        let listener = bound.map_err(|error| {
            format!(
                "cannot listen on {listen}: {error}; choose another --listen, such as \
                 127.0.0.1:8081"
            )
        })?;
        Ok(Self {
            address: listener.local_addr()?,
            listener,
            host: host.to_owned(),
        })
    }

    /// Never taken from a request: a forged Host header must not be able to change an issuer.
    pub fn public_url(&self, given: Option<&str>, has_tls: bool) -> Result<String, Failure> {
        match given {
            Some(url) if is_a_plain_web_url(url) => Ok(url.trim_end_matches('/').to_owned()),
            Some(_) => {
                let cause = "--public-url must be an http or https URL without a user, query or \
                             fragment, such as https://keys.example.com";
                Err(cause.into())
            }
            None if self.address.ip().is_unspecified() => {
                let cause = "--public-url is required with a wildcard --listen: it becomes part \
                             of every issuer";
                Err(cause.into())
            }
            None => {
                let scheme = if has_tls { "https" } else { "http" };
                Ok(format!("{scheme}://{}:{}", self.host, self.address.port()))
            }
        }
    }

    /// Where commands on this machine reach a server without TLS.
    pub fn local_url(&self) -> String {
        let mut address = self.address;
        if address.ip().is_unspecified() {
            let takes_ipv4 = address.is_ipv4() || self.host.is_empty();
            address.set_ip(if takes_ipv4 {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        format!("http://{address}")
    }
}

async fn bind_host(host: &str, port: u16) -> io::Result<TcpListener> {
    let addresses = lookup_host(format!("{host}:{port}")).await?;
    let ipv4_first = addresses.min_by_key(SocketAddr::is_ipv6);
    let address = ipv4_first.ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()?
    } else {
        TcpSocket::new_v6()?
    };
    listen_on(socket, address)
}

fn bind_every_address(port: u16) -> io::Result<TcpListener> {
    // Only a machine without IPv6 cannot make such a socket.
    let Ok(socket) = TcpSocket::new_v6() else {
        return listen_on(TcpSocket::new_v4()?, (Ipv4Addr::UNSPECIFIED, port).into());
    };
    rustix::net::sockopt::set_ipv6_v6only(&socket, false)?;
    listen_on(socket, (Ipv6Addr::UNSPECIFIED, port).into())
}

fn listen_on(socket: TcpSocket, address: SocketAddr) -> io::Result<TcpListener> {
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)?.into_std()
}

fn is_a_plain_web_url(text: &str) -> bool {
    let is_web = text.starts_with("http://") || text.starts_with("https://");
    let is_plain = |url: Url| {
        url.username().is_empty()
            && url.password().is_none()
            && url.query().is_none()
            && url.fragment().is_none()
    };
    is_web
        && text.bytes().all(|byte| byte.is_ascii_graphic())
        && Url::parse(text).is_ok_and(is_plain)
}
