//! Auto traits are part of the API. These checks pass by compiling.

use cool_jazz::Handle;
use cool_jazz_remote::transport::{self, Connection, Listener, Memory, Tcp, Unix};
use cool_jazz_remote::{Config, Error, ErrorKind, Link, Server};

const fn is_send<T: Send>() {}
const fn is_shared<T: Send + Sync>() {}
const fn is_error<T: std::error::Error + Send + Sync + 'static>() {}
const fn is_transport<T: transport::Transport>() {}

const _: () = {
    is_shared::<(Config, ErrorKind, Link, Server)>();
    is_send::<(Connection, Listener)>();
    is_error::<Error>();
    is_transport::<Memory>();
    is_transport::<Tcp>();
    is_transport::<Unix>();
};

fn _every_wait_can_be_spawned(runtime: Handle, server: Server, config: Config) {
    let _ = cool_jazz::spawn(async move {
        server.listen(Memory::new()).await?;
        let link = Link::connect(&runtime, Memory::new(), config).await?;
        link.ready().await;
        link.import::<u8>("a").await?;
        link.import_with::<u8>("b", runtime.thread("b")).await?;
        link.close().await;
        server.close().await;
        Ok::<_, Error>(())
    });
}
