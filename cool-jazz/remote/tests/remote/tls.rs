//! TLS, with certificates that `openssl` makes.

use cool_jazz_remote::transport::{Memory, Tcp, Tls, Transport};
use cool_jazz_remote::{Config, ErrorKind, Link};

use crate::identity::identity;
use crate::support::*;

#[test]
#[ignore = "needs openssl"]
fn only_a_trusting_link_with_the_token_gets_through() -> TestResult {
    in_real_time(async {
        let (trusting, distrusting) = (identity()?, identity()?);
        let server = serve(&current_runtime(), patient())?;
        let tls = Tls::server(Tcp::new("127.0.0.1:0"), &trusting, &trusting)?;
        let tcp = Tcp::new(server.listen(tls).await?);
        let _mute = tcp.connect().await?;
        let connect = async |name, roots: &[u8], config| {
            Link::connect(&current_runtime(), Tls::client(tcp.clone(), name, roots)?, config).await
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
        assert!(Link::connect(&current_runtime(), tcp.clone(), patient()).await.is_err());

        let link = connect("worker.test", &trusting, patient()).await?;
        check_calls(&link.import("service").await?).await?;
        assert_eq!(link.close().await, 0);
        Ok(())
    })
}

#[test]
#[ignore = "needs openssl"]
fn a_renewed_certificate_is_used_once_its_key_is_there_too() -> TestResult {
    on_both_clocks(async || {
        let (old, new, folder) = (identity()?, identity()?, tempfile::tempdir()?);
        let (chain, key) = (folder.path().join("chain"), folder.path().join("key"));
        let (memory, server) = (Memory::new(), serve(&current_runtime(), patient())?);
        let tls = || Tls::server_from_files(memory.clone(), &chain, &key);
        assert!(tls().unwrap_err().to_string().contains("cannot read"));
        std::fs::write(&chain, &old)?;
        std::fs::write(&key, &old)?;
        server.listen(tls()?).await?;
        let connect = async |roots: &[u8]| {
            Link::connect(
                &current_runtime(),
                Tls::client(memory.clone(), "worker.test", roots)?,
                patient(),
            )
            .await
        };

        let first = connect(&old).await?;
        std::fs::write(&chain, &new)?;
        connect(&old).await?;
        std::fs::remove_file(&key)?;
        connect(&old).await?;
        std::fs::write(&key, &new)?;
        connect(&new).await?;
        assert_error(connect(&old).await.err(), ErrorKind::Connection, "invalid peer certificate");
        check_calls(&first.import("service").await?).await
    })
}

#[test]
#[ignore = "needs openssl"]
fn bad_certificates_and_keys_are_refused_at_once() -> TestResult {
    let (own, other) = (identity()?, identity()?);
    for (tls, text) in [
        (Tls::client(Memory::new(), "worker.test", b"roots.pem"), "holds no certificate"),
        (Tls::server(Memory::new(), b"", &own), "holds no certificate"),
        (Tls::server(Memory::new(), &own, b""), "cannot use the private key"),
        (Tls::server(Memory::new(), &own, &other), "cannot use the certificate with its key"),
    ] {
        let error = tls.unwrap_err().to_string();
        assert!(error.contains(text), "{error}");
    }
    Ok(())
}

#[cfg(feature = "rustls-0-23")]
#[test]
#[ignore = "needs openssl"]
#[allow(deprecated, reason = "the provider that rustls prefers is slow to build")]
fn settings_of_rustls_itself_are_taken() -> TestResult {
    use rustls::pki_types::pem::PemObject;
    use rustls::pki_types::{CertificateDer, PrivateKeyDer};
    use rustls::{ClientConfig, RootCertStore, ServerConfig};

    in_real_time(async {
        let (pem, mut roots, memory) = (identity()?, RootCertStore::empty(), Memory::new());
        let certificate = CertificateDer::from_pem_slice(&pem)?;
        roots.add(certificate.clone())?;
        let provider = std::sync::Arc::new(rustls::crypto::ring::default_provider());
        let own = ServerConfig::builder_with_provider(provider.clone());
        let own = own.with_safe_default_protocol_versions()?.with_no_client_auth();
        let own = own.with_single_cert(vec![certificate], PrivateKeyDer::from_pem_slice(&pem)?)?;
        let server = serve(&current_runtime(), patient())?;
        server.listen(Tls::server_rustls_0_23(memory.clone(), own)).await?;
        let trusting = ClientConfig::builder_with_provider(provider);
        let trusting = trusting.with_safe_default_protocol_versions()?;
        let trusting = trusting.with_root_certificates(roots).with_no_client_auth();
        let tls = Tls::client_rustls_0_23(memory, "worker.test", trusting);
        check_calls(
            &Link::connect(&current_runtime(), tls, patient()).await?.import("service").await?,
        )
        .await
    })
}
