//! Trusting only the certificates that the operator gave.
//!
//! `openssl req -x509` marks a self-signed certificate as an authority, and rustls refuses an authority as
//! a server's own certificate. curl and libpq take it, so here it is taken too.

use std::sync::Arc;

use reqwest::ClientBuilder;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{
    WantsClientCert, verify_server_cert_signed_by_trust_anchor, verify_server_name,
};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore, SignatureScheme};

use crate::import;

/// The certificates that a server's must be, or be issued by.
#[derive(Clone, Default)]
pub struct Authorities(pub Vec<CertificateDer<'static>>);

impl Authorities {
    /// From a file, which may be in any form that a key file has.
    pub fn read(file: &[u8]) -> Result<Self, String> {
        let certificates = import::read_certificates(file).map_err(|error| error.message)?;
        let all = Vec::from_iter(
            certificates
                .iter()
                .map(|it| CertificateDer::from(it.der().to_vec())),
        );
        for certificate in &all {
            RootCertStore::empty()
                .add(certificate.clone())
                .map_err(|error| error.to_string())?;
        }
        Ok(Self(all))
    }

    /// It reads the system's store, which is slow.
    pub fn of_the_system() -> Self {
        Self(rustls_native_certs::load_native_certs().certs)
    }

    /// Makes an HTTP client trust these and no others.
    pub fn give_to(self, builder: ClientBuilder) -> Result<ClientBuilder, String> {
        let tls = self.into_tls(true).map_err(|error| error.to_string())?;
        Ok(builder.tls_backend_preconfigured(tls.with_no_client_auth()))
    }

    /// The settings of a TLS client, but for its own certificate.
    pub fn into_tls(
        self,
        checks_name: bool,
    ) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, rustls::Error> {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let mut anchors = RootCertStore::empty();
        anchors.add_parsable_certificates(self.0.iter().cloned());
        let verifier = Verifier {
            roots: self.0,
            anchors,
            checks_name,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        Ok(builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier)))
    }
}

/// rustls's own checks, but a server's certificate can be its own root, and the name can be left out.
#[derive(Debug)]
struct Verifier {
    roots: Vec<CertificateDer<'static>>,
    anchors: RootCertStore,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        server_name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let parsed = ParsedCertificate::try_from(end_entity)?;
        let is_a_root = self.roots.iter().any(|root| root == end_entity);
        let is_current = import::validity(end_entity)
            .is_some_and(|dates| dates.contains(&now.as_secs().cast_signed()));
        if !is_a_root || !is_current {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.anchors,
                intermediates,
                now,
                self.algorithms.all,
            )?;
        }
        if self.checks_name {
            verify_server_name(&parsed, server_name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
