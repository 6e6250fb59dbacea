//! Connecting a NATS client to whichever node of a cluster answers.

use std::future::ready;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_nats::{Client, Event, ReconnectToServer, ServerAddr};

use super::login::Login;
use super::{stagger, tls};

/// The client leaves a node that has been silent for three of these.
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// It reconnects to one node at a time, and may try the silent one first.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub(super) struct Settings {
    /// Separated by commas.
    pub(super) urls: String,
    pub(super) login: Login,
    pub(super) tls: tls::Files,
}

/// Gives a client, and what `watch` made for it beside the handler of its events.
pub(super) async fn connect<T, F>(
    settings: Settings,
    watch: fn() -> (T, F),
) -> io::Result<(Client, T)>
where
    F: Fn(Event) + Send + Sync + 'static,
{
    let Settings { urls, mut login, tls } = settings;
    let urls = urls.split(',').map(|url| login.take_from(url.trim().parse()?));
    let mut urls = urls.collect::<io::Result<Vec<_>>>()?;
    // Clients spread over the nodes.
    let first = getrandom::u32().unwrap_or(0) as usize % urls.len();
    urls.rotate_left(first);

    let options = login.into_options();
    let options = match tls.require_tls() || urls.iter().any(ServerAddr::tls_required) {
        true => options.require_tls(true),
        false => options.tls_optional(),
    };
    let options = options.tls_client_config(tls.into_config()?);
    let options = options.ping_interval(PING_INTERVAL).connection_timeout(CONNECTION_TIMEOUT);
    let attempts = urls.iter().cloned().map(|addr| {
        let ((watcher, on_event), is_first) = (watch(), AtomicBool::new(true));
        let options = options.clone().event_callback(move |event| {
            on_event(event);
            ready(())
        });
        // Each client starts at another node, and afterwards chooses for itself.
        let options = options.reconnect_to_server_callback(move |_, _| {
            let node = ReconnectToServer { addr: addr.clone(), delay: Some(Duration::ZERO) };
            ready(is_first.swap(false, Ordering::Relaxed).then_some(node))
        });
        let client = options.connect(urls.clone());
        async { Ok((client.await.map_err(io::Error::other)?, watcher)) }
    });
    stagger::first_success(attempts).await
}
