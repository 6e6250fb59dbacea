//! TLS to a NATS server.
//!
//! The client's own settings panic unless rustls has a default provider. Like those, these read their
//! files for each connection, so that renewed certificates are used.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_nats::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use async_nats::rustls::client::{ResolvesClientCert, Resumption, WebPkiServerVerifier};
use async_nats::rustls::crypto::{self, CryptoProvider};
use async_nats::rustls::pki_types::pem::PemObject;
use async_nats::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use async_nats::rustls::sign::CertifiedKey;
use async_nats::rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use crate::transport::error_context;

/// PEM files.
#[derive(Clone, Debug, Default)]
pub(super) struct Files {
    /// Without it, the system's are trusted.
    pub(super) roots: Option<PathBuf>,
    /// A chain and its key.
    pub(super) identity: Option<(PathBuf, PathBuf)>,
}

#[derive(Debug)]
struct Loader {
    files: Files,
    provider: Arc<CryptoProvider>,
}

impl Files {
    pub(super) fn require_tls(&self) -> bool {
        self.roots.is_some() || self.identity.is_some()
    }

    pub(super) fn into_config(self) -> io::Result<ClientConfig> {
        #[allow(deprecated, reason = "it lacks post-quantum algorithms, but needs no C toolchain")]
        let ring = || Arc::new(crypto::ring::default_provider());
        let provider = CryptoProvider::get_default().cloned().unwrap_or_else(ring);
        let loader = Arc::new(Loader { files: self, provider: provider.clone() });
        // A handshake has no way to report this error.
        loader.identity()?;
        let config = ClientConfig::builder_with_provider(provider);
        let config = config.with_safe_default_protocol_versions().map_err(io::Error::other)?;
        let config = config.dangerous().with_custom_certificate_verifier(loader.clone());
        let mut config = config.with_client_cert_resolver(loader);
        // A resumed session would go on with the old certificates.
        config.resumption = Resumption::disabled();
        Ok(config)
    }
}

impl Loader {
    fn verifier(&self) -> io::Result<Arc<WebPkiServerVerifier>> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.files.roots {
            Some(path) => certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        let verifier =
            WebPkiServerVerifier::builder_with_provider(roots.into(), self.provider.clone());
        verifier.build().map_err(io::Error::other)
    }

    fn identity(&self) -> io::Result<Option<Arc<CertifiedKey>>> {
        let Some((chain, path)) = &self.files.identity else { return Ok(None) };
        let key = PrivateKeyDer::from_pem_file(path).map_err(io::Error::other);
        let key = key.map_err(error_context("read", path))?;
        let identity = CertifiedKey::from_der(certificates(chain)?, key, &self.provider);
        Ok(Some(identity.map_err(io::Error::other).map_err(error_context("use", chain))?.into()))
    }
}

/// Every check is that of rustls.
impl ServerCertVerifier for Loader {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verifier = self.verifier().map_err(|error| Error::General(error.to_string()))?;
        verifier.verify_server_cert(own, chain, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        crypto::verify_tls12_signature(message, certificate, signature, algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        crypto::verify_tls13_signature(message, certificate, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

impl ResolvesClientCert for Loader {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let identity = self.identity();
        identity.inspect_err(|error| tracing::warn!(%error, "NATS gets no certificate")).ok()?
    }

    fn has_certs(&self) -> bool {
        self.files.identity.is_some()
    }
}

fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    all.map_err(io::Error::other).map_err(error_context("read", path))
}
