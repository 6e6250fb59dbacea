//! TLS, with certificates that `openssl` makes.

use std::process::Command;
use std::sync::Arc;

use cool_jazz::Result;
use cool_jazz_remote::transport::rustls::crypto::ring;
use cool_jazz_remote::transport::rustls::pki_types::pem::PemObject;
use cool_jazz_remote::transport::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use cool_jazz_remote::transport::rustls::{ClientConfig, RootCertStore, ServerConfig};
use cool_jazz_remote::transport::{Tcp, Tls, Transport};
use cool_jazz_remote::{Config, ErrorKind, Link};

use crate::support::*;

/// A server's settings for the name `worker.test`, and those of a client that trusts only it.
fn identity() -> Result<(ServerConfig, ClientConfig)> {
    let arguments = "req -x509 -newkey ed25519 -nodes -keyout - -subj /CN=worker.test \
        -addext subjectAltName=DNS:worker.test -addext basicConstraints=critical,CA:FALSE";
    let pem = Command::new("openssl").args(arguments.split(' ')).output()?.stdout;
    let certificate = CertificateDer::from_pem_slice(&pem)?;
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone())?;
    #[allow(deprecated, reason = "the provider that rustls prefers is slow to build")]
    let provider = Arc::new(ring::default_provider());
    let server = ServerConfig::builder_with_provider(provider.clone());
    let server = server.with_safe_default_protocol_versions()?.with_no_client_auth();
    let server =
        server.with_single_cert(vec![certificate], PrivateKeyDer::from_pem_slice(&pem)?)?;
    let client = ClientConfig::builder_with_provider(provider);
    Ok((
        server,
        client
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth(),
    ))
}

#[test]
#[ignore = "needs openssl"]
fn only_a_trusting_link_with_the_token_gets_through() -> Outcome {
    in_real_time(async {
        let ((identity, trusting), (_, distrusting)) = (identity()?, identity()?);
        let server = serve(&here(), patient())?;
        let tcp = Tcp::new(server.listen(Tls::server(Tcp::new("127.0.0.1:0"), identity)).await?);
        let _mute = tcp.connect().await?;
        let connect = async |name, tls: &ClientConfig, config| {
            Link::connect(&here(), Tls::client(tcp.clone(), name, tls.clone()), config).await
        };

        for (name, tls, text) in [
            ("worker.test", &distrusting, "invalid peer certificate"),
            ("other.test", &trusting, "not valid for name"),
            ("no name", &trusting, "neither a DNS name nor an IP address"),
        ] {
            assert_error(connect(name, tls, patient()).await.err(), ErrorKind::Connection, text);
        }
        let guess = connect("worker.test", &trusting, Config::new("a guess").patience(ms(100_000)));
        assert_error(guess.await.err(), ErrorKind::Token, "the tokens differ");
        assert!(Link::connect(&here(), tcp.clone(), patient()).await.is_err());

        let link = connect("worker.test", &trusting, patient()).await?;
        exercise(&link.import("service").await?).await?;
        assert_eq!(link.close().await, 0);
        Ok(())
    })
}
