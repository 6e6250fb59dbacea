use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, fs, io};

use cool_jazz::blocking;
use futures::future::TryMaybeDone;
use futures::{AsyncRead, AsyncWrite, TryStreamExt};
use futures_rustls::rustls::crypto::{CryptoProvider, ring};
use futures_rustls::rustls::pki_types::pem::PemObject;
use futures_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use futures_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use futures_rustls::server::TlsStream;
use futures_rustls::{Accept, TlsAcceptor, TlsConnector};

use super::{Connection, Listener, Transport, error_context};

/// Another transport, encrypted by TLS. The token is still proven, inside.
#[derive(Clone)]
pub struct Tls<T> {
    inner: T,
    side: Side,
}

#[derive(Clone)]
enum Side {
    Client(TlsConnector, String),
    Server(TlsAcceptor, Option<Files>),
}

/// The files of a chain and its key.
#[derive(Clone)]
struct Files {
    paths: [PathBuf; 2],
    /// What they held when they were last read.
    contents: [Vec<u8>; 2],
}

impl<T: Transport> Tls<T> {
    /// For a link that trusts the certificates in `roots`, which is PEM. The server's certificate
    /// must be valid for `name`, a DNS name or an IP address.
    ///
    /// # Errors
    /// If `roots` holds no certificate, or one that cannot be used.
    pub fn client(inner: T, name: &str, roots: &[u8]) -> io::Result<Tls<T>> {
        let mut store = RootCertStore::empty();
        for root in certificates(roots)? {
            store.add(root).map_err(unusable("a root certificate"))?;
        }
        let config = ClientConfig::builder_with_provider(provider());
        let config = config.with_safe_default_protocol_versions().map_err(io::Error::other)?;
        let config = Arc::new(config.with_root_certificates(store).with_no_client_auth());
        Ok(Tls { inner, side: Side::Client(config.into(), name.to_owned()) })
    }

    /// For a server with a `chain` of certificates, its own first, and its private `key`, both PEM.
    ///
    /// # Errors
    /// If either cannot be used, or they do not match.
    pub fn server(inner: T, chain: &[u8], key: &[u8]) -> io::Result<Tls<T>> {
        Ok(Tls { inner, side: Side::Server(acceptor(chain, key)?, None) })
    }

    /// As [`Tls::server`], with the paths of the two files. Each new connection gets what they hold
    /// by then, so a renewed certificate needs no restart. While they cannot be used, as between the
    /// writing of one and the other, it gets the last that could.
    ///
    /// # Errors
    /// If either cannot be read or used now, or they do not match.
    pub fn server_from_files(
        inner: T,
        chain: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> io::Result<Tls<T>> {
        let mut files = Files { paths: [chain.into(), key.into()], contents: Default::default() };
        files.reread()?;
        Ok(Tls { inner, side: Side::Server(files.acceptor()?, Some(files)) })
    }
}

#[cfg(feature = "rustls-0-23")]
impl<T: Transport> Tls<T> {
    /// As [`Tls::client`], with any settings of rustls 0.23. It needs the feature `rustls-0-23`.
    pub fn client_rustls_0_23(
        inner: T,
        name: &str,
        config: impl Into<Arc<ClientConfig>>,
    ) -> Tls<T> {
        Tls { inner, side: Side::Client(config.into().into(), name.to_owned()) }
    }

    /// As [`Tls::server`], with any settings of rustls 0.23. It needs the feature `rustls-0-23`.
    pub fn server_rustls_0_23(inner: T, config: impl Into<Arc<ServerConfig>>) -> Tls<T> {
        Tls { inner, side: Side::Server(config.into().into(), None) }
    }
}

impl<T: Transport> Transport for Tls<T> {
    async fn connect(&self) -> io::Result<Connection> {
        let Side::Client(connector, name) = &self.side else {
            return Err(invalid("a link needs `Tls::client`"));
        };
        let server = ServerName::try_from(name.clone())
            .map_err(|_| invalid(format!("{name:?} is neither a DNS name nor an IP address")))?;
        let plain = self.inner.connect().await?;
        let peer = plain.peer().to_owned();
        let stream = connector.connect(server, plain).await;
        Ok(Connection::new(stream.map_err(error_context("start TLS with", &peer))?, peer))
    }

    async fn listen(&self) -> io::Result<Listener> {
        let Side::Server(mut acceptor, mut files) = self.side.clone() else {
            return Err(invalid("a server needs `Tls::server`"));
        };
        let plain = self.inner.listen().await?;
        let address = plain.address().to_owned();
        let incoming = plain.map_ok(move |plain| {
            if let Some(Err(error)) = files.as_mut().map(|files| files.reload(&mut acceptor)) {
                tracing::warn!(%error, "the last certificate stays in use");
            }
            let peer = plain.peer().to_owned();
            Connection::new(LazyAccept(TryMaybeDone::Future(acceptor.accept(plain))), peer)
        });
        Ok(Listener::new(incoming, address))
    }

    fn spread(&self) -> usize {
        self.inner.spread()
    }
}

impl<T: fmt::Debug> fmt::Debug for Tls<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tls").field(&self.inner).finish()
    }
}

impl Files {
    fn reload(&mut self, acceptor: &mut TlsAcceptor) -> io::Result<()> {
        if self.reread()? {
            *acceptor = self.acceptor()?;
        }
        Ok(())
    }

    /// Returns whether they have changed.
    fn reread(&mut self) -> io::Result<bool> {
        let read = |path| fs::read(path).map_err(error_context("read", path));
        let [chain, key] = blocking(|| self.paths.each_ref().map(read));
        Ok(std::mem::replace(&mut self.contents, [chain?, key?]) != self.contents)
    }

    fn acceptor(&self) -> io::Result<TlsAcceptor> {
        acceptor(&self.contents[0], &self.contents[1])
    }
}

fn acceptor(chain: &[u8], key: &[u8]) -> io::Result<TlsAcceptor> {
    let chain = certificates(chain)?;
    let key = PrivateKeyDer::from_pem_slice(key).map_err(unusable("the private key"))?;
    let config = ServerConfig::builder_with_provider(provider());
    let config = config.with_safe_default_protocol_versions().map_err(io::Error::other)?;
    let config = config.with_no_client_auth().with_single_cert(chain, key);
    Ok(Arc::new(config.map_err(unusable("the certificate with its key"))?).into())
}

/// Not the process's default, which would tie a program to our version of rustls.
#[allow(deprecated, reason = "it lacks post-quantum algorithms, but the NATS client uses it too")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn certificates(pem: &[u8]) -> io::Result<Vec<CertificateDer<'static>>> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    let all = all.map_err(unusable("a certificate"))?;
    if all.is_empty() { Err(invalid("the PEM holds no certificate")) } else { Ok(all) }
}

fn unusable<E: fmt::Display>(what: &str) -> impl FnOnce(E) -> io::Error {
    move |error| invalid(format!("cannot use {what}: {error}"))
}

fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, why.into())
}

/// Shakes hands on first use, so that a slow client does not hold up the listener.
struct LazyAccept(TryMaybeDone<Accept<Connection>>);

impl LazyAccept {
    fn stream(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Pin<&mut TlsStream<Connection>>>> {
        if let TryMaybeDone::Future(_) = self.0 {
            ready!(Pin::new(&mut self.0).poll(cx))?;
        }
        let stream = Pin::new(&mut self.0).output_mut();
        Poll::Ready(stream.map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into()))
    }
}

impl AsyncRead for LazyAccept {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.stream(cx))?.poll_read(cx, buf)
    }
}

impl AsyncWrite for LazyAccept {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.stream(cx))?.poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.stream(cx))?.poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.stream(cx))?.poll_close(cx)
    }
}
