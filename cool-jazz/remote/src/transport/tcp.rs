use std::io;

use cool_jazz::net::{TcpListener, TcpStream};
use futures::stream;

use super::{Connection, Listener, Transport, error_context};

/// A TCP address. What it carries can be read and changed on the way, so beyond a trusted network
/// wrap it in `Tls`.
#[derive(Clone, Debug)]
pub struct Tcp(String);

impl Tcp {
    /// `address` is a host and a port, such as `127.0.0.1:7000`. A name is looked up anew for each
    /// connection.
    pub fn new(address: impl ToString) -> Tcp {
        Tcp(address.to_string())
    }
}

impl Transport for Tcp {
    async fn connect(&self) -> io::Result<Connection> {
        let stream = TcpStream::connect(self.0.as_str()).await;
        with_nodelay(stream.map_err(error_context("connect to", &self.0))?, &self.0)
    }

    async fn listen(&self) -> io::Result<Listener> {
        let listener = TcpListener::bind(self.0.as_str()).await;
        let listener = listener.map_err(error_context("listen on", &self.0))?;
        let address = listener.local_addr()?;
        let incoming = stream::unfold(listener, async |listener| {
            let accepted = listener.accept().await;
            Some((accepted.and_then(|(stream, peer)| with_nodelay(stream, peer)), listener))
        });
        Ok(Listener::new(incoming, address))
    }
}

/// Frames are gathered before they are written, so the kernel must not wait for more.
fn with_nodelay(stream: TcpStream, peer: impl std::fmt::Display) -> io::Result<Connection> {
    stream.set_nodelay(true)?;
    Ok(Connection::new(stream, peer))
}
