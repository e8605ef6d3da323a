//! The server's certificate, which can be replaced while it runs.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use zeroize::Zeroizing;

use crate::crypto::{Digest, sha256};
use crate::import;

/// `--tls-cert` and `--tls-key`, and the last good pair that they held.
#[derive(Debug)]
pub struct TlsFiles {
    certificate_file: PathBuf,
    key_file: PathBuf,
    current: ArcSwap<CertifiedKey>,
    /// Of what the files last held, good or not, so that each change is logged once.
    last_read: Mutex<Option<[Digest; 2]>>,
}

/// What the two files hold.
struct Pair {
    certificate: Zeroizing<Vec<u8>>,
    key: Zeroizing<Vec<u8>>,
}

impl TlsFiles {
    /// Takes whatever a key upload takes, without a password. One file may serve as both.
    pub fn read(certificate_file: PathBuf, key_file: PathBuf) -> Result<Self, String> {
        let pair = Pair::read(&certificate_file, &key_file)?;
        Ok(Self {
            current: ArcSwap::from_pointee(pair.parse()?),
            last_read: Mutex::new(Some(pair.digests())),
            certificate_file,
            key_file,
        })
    }

    /// Takes up a new pair if the files have changed. After a bad one, the old one stays in use.
    pub fn reload(&self) {
        let pair = Pair::read(&self.certificate_file, &self.key_file);
        let digests = pair.as_ref().ok().map(Pair::digests);
        let mut last_read = self.last_read.lock();
        if *last_read == digests {
            return;
        }
        *last_read = digests;
        match pair.and_then(|pair| pair.parse()) {
            Ok(key) => {
                self.current.store(Arc::new(key));
                tracing::info!("reloaded the TLS certificate");
            }
            Err(cause) => tracing::error!(cause, "going on with the old TLS certificate"),
        }
    }

    pub(super) fn server_config(self: Arc<Self>) -> Result<ServerConfig, rustls::Error> {
        let builder = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
        let builder = builder.with_safe_default_protocol_versions()?;
        Ok(builder.with_no_client_auth().with_cert_resolver(self))
    }
}

impl ResolvesServerCert for TlsFiles {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.load_full())
    }
}

impl Pair {
    /// Errors name the flag and not the path, in case the key itself was given in its place.
    fn read(certificate_file: &Path, key_file: &Path) -> Result<Self, String> {
        let read = |path, flag| match std::fs::read(path) {
            Ok(bytes) if bytes.trim_ascii().is_empty() => {
                Err(format!("the file that {flag} names is empty"))
            }
            Ok(bytes) => Ok(Zeroizing::new(bytes)),
            Err(error) => Err(format!("cannot read the file that {flag} names: {error}")),
        };
        Ok(Self {
            certificate: read(certificate_file, "--tls-cert")?,
            key: read(key_file, "--tls-key")?,
        })
    }

    fn digests(&self) -> [Digest; 2] {
        [sha256(&self.certificate), sha256(&self.key)]
    }

    fn parse(&self) -> Result<CertifiedKey, String> {
        let chain = import::read_certificates(&self.certificate)
            .map_err(|error| format!("--tls-cert: {error}"))?;
        let pkcs8 =
            import::read_private_key(&self.key).map_err(|error| format!("--tls-key: {error}"))?;
        let key =
            aws_lc_rs::sign::any_supported_type(&PrivatePkcs8KeyDer::from(pkcs8.as_slice()).into());
        let key = key.map_err(|error| format!("--tls-key: {error}"))?;

        // Files list certificates in any order, and TLS wants the key's own first.
        let mut certified = CertifiedKey::new(
            chain
                .iter()
                .map(|each| each.der().to_vec().into())
                .collect(),
            key,
        );
        let mut first_fault = None;
        for index in 0..chain.len() {
            certified.cert[..=index].rotate_right(1);
            match certified.keys_match() {
                Ok(()) => return Ok(certified),
                Err(fault) => first_fault = first_fault.or(Some(fault)),
            }
            certified.cert[..=index].rotate_left(1);
        }
        let cause = first_fault
            .map(|fault| format!(" ({fault})"))
            .unwrap_or_default();
        Err(format!(
            "--tls-cert holds no usable certificate for the key in --tls-key{cause}"
        ))
    }
}
