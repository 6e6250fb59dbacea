use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr};

use cool_jazz_io_reactor::net::{TcpListener, TcpStream, lookup_host};

use crate::support::*;

#[test]
fn every_form_of_an_address_means_the_same() {
    run(async {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, 80));
        assert!(lookup_host(address).await?.eq([address]));
        assert!(lookup_host("127.0.0.1:80").await?.eq([address]));
        assert!(lookup_host(&address.to_string()).await?.eq([address]));
        assert!(lookup_host(("127.0.0.1", 80)).await?.eq([address]));
        assert!(lookup_host((Ipv4Addr::LOCALHOST, 80)).await?.eq([address]));
        assert!(lookup_host("localhost:80").await?.any(|found| found == address));
        Ok(())
    });
}

#[test]
fn a_malformed_address_is_named_in_the_error() {
    run(async {
        let error = TcpStream::connect("no port\n").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().starts_with(r#"cannot resolve "no port\n": "#), "{error}");
        let none: &[SocketAddr] = &[];
        assert_eq!(TcpListener::bind(none).await.unwrap_err().kind(), ErrorKind::InvalidInput);
        Ok(())
    });
}

#[test]
fn connecting_goes_on_to_the_next_address_after_a_refusal() {
    run(async {
        // The port of a connected stream is ours, and nothing listens on it.
        let (taken, _peer) = tcp_pair().await?;
        let (deaf, listener) = (taken.local_addr()?, TcpListener::bind(LOOPBACK).await?);
        let error = TcpStream::connect(deaf).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
        let stream = TcpStream::connect(&[deaf, listener.local_addr()?][..]).await?;
        assert_eq!(listener.accept().await?.1, stream.local_addr()?);
        let error = TcpListener::bind(stream.peer_addr()?).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::AddrInUse);
        Ok(())
    });
}
