//! TLS to PostgreSQL that trusts the URL's root certificates and no others.
//!
//! sqlx adds those roots to the public ones, cannot be told otherwise, and takes no socket of ours.
//! So the handshake is made here, and sqlx reaches the encrypted stream through a Unix socket that
//! has no file and accepts only this process.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName};
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio::task::JoinHandle;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use zeroize::Zeroizing;

use super::url::{Host, Roots, Tls};
use crate::crypto::random;
use crate::import;
use crate::outbound::Authorities;
use crate::store::error::{Result, StoreError};

/// The SSLRequest message of PostgreSQL's protocol: its length, then its code.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];
const SSL_ACCEPTED: u8 = b'S';

/// A verified connection that waits for sqlx. Dropping it ends the wait, but not a connection.
pub struct Tunnel {
    directory: PathBuf,
    waiting: JoinHandle<()>,
}

impl Tunnel {
    /// Connects and verifies the server, before any password is sent.
    pub async fn open(
        options: &PgConnectOptions,
        host: &Host,
        tls: &Tls,
        roots: &Roots,
    ) -> Result<Self> {
        let config = client_config(tls, roots)?;
        let mut server = handshake(options, host, config).await.map_err(failed)?;

        // A name that begins with a zero byte is in Linux's abstract namespace.
        let directory = format!("\0policy-keys-{}", random::id());
        let listener = UnixListener::bind(format!("{directory}/.s.PGSQL.{}", options.get_port()));
        let listener = listener.map_err(failed)?;
        let waiting = tokio::spawn(async move {
            if let Ok(mut client) = accept_this_process(&listener).await {
                tokio::spawn(async move {
                    // sqlx sees any failure as the end of its connection.
                    copy_bidirectional(&mut client, &mut server).await.ok();
                });
            }
        });
        Ok(Self {
            directory: directory.into(),
            waiting,
        })
    }

    /// What sqlx is to take for the directory of the server's socket.
    pub fn directory(&self) -> &std::path::Path {
        &self.directory
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.waiting.abort();
    }
}

async fn accept_this_process(listener: &UnixListener) -> io::Result<UnixStream> {
    loop {
        let (client, _) = listener.accept().await?;
        if client.peer_cred()?.pid() == Some(rustix::process::getpid().as_raw_pid()) {
            return Ok(client);
        }
    }
}

async fn handshake(
    options: &PgConnectOptions,
    host: &Host,
    config: ClientConfig,
) -> io::Result<TlsStream<TcpStream>> {
    let name = options.get_host().trim_matches(['[', ']']);
    let address = host.address.as_deref().unwrap_or(name);
    let mut socket = TcpStream::connect((address, options.get_port())).await?;
    socket.set_nodelay(true)?;
    // A silent server must not keep the tunnel's task for good, after sqlx has given up.
    rustix::net::sockopt::set_socket_keepalive(&socket, true)?;
    socket.write_all(&SSL_REQUEST).await?;
    if socket.read_u8().await? != SSL_ACCEPTED {
        return Err(io::Error::other("the server does not support TLS"));
    }
    let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
    TlsConnector::from(Arc::new(config))
        .connect(name, socket)
        .await
}

fn client_config(tls: &Tls, roots: &Roots) -> Result<ClientConfig> {
    let authorities = match roots {
        Roots::File(file) => Authorities(read_certificates("sslrootcert", file)?),
        Roots::System => Authorities::of_the_system(),
    };
    let checks_name = matches!(tls.mode, PgSslMode::VerifyFull);
    let builder = authorities.into_tls(checks_name).map_err(failed)?;
    match (&tls.certificate, &tls.key) {
        (None, None) => Ok(builder.with_no_client_auth()),
        (Some(certificate), Some(key)) => {
            let pkcs8 = import::read_private_key(&read("sslkey", key)?);
            let pkcs8 = pkcs8.map_err(|error| failed(error.within("'sslkey'")))?;
            let key = PrivatePkcs8KeyDer::from(pkcs8.to_vec()).into();
            builder
                .with_client_auth_cert(read_certificates("sslcert", certificate)?, key)
                .map_err(failed)
        }
        _ => Err(failed("'sslcert' and 'sslkey' must be given together")),
    }
}

fn read_certificates(parameter: &str, file: &str) -> Result<Vec<CertificateDer<'static>>> {
    let certificates = import::read_certificates(&read(parameter, file)?);
    let certificates =
        certificates.map_err(|error| failed(error.within(format_args!("'{parameter}'"))))?;
    Ok(certificates
        .iter()
        .map(|each| each.der().to_vec().into())
        .collect())
}

/// A parameter may hold PEM text in place of a path.
fn read(parameter: &str, file: &str) -> Result<Zeroizing<Vec<u8>>> {
    if file.trim_start().starts_with("-----BEGIN") {
        return Ok(Zeroizing::new(file.into()));
    }
    let unreadable = |error| {
        failed(format!(
            "cannot read the file that '{parameter}' names: {error}"
        ))
    };
    std::fs::read(file).map(Zeroizing::new).map_err(unreadable)
}

fn failed(cause: impl ToString) -> StoreError {
    StoreError::Tls(cause.to_string())
}
