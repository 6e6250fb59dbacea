//! Remote ports through the public API: order and time in a simulation, the rest on loopback.

mod auto_traits;
mod constraints;
mod failures;
#[cfg(feature = "nats")]
mod fleet;
mod flow;
mod growth;
#[cfg(any(feature = "nats", feature = "tls"))]
mod identity;
mod messages;
#[cfg(feature = "nats")]
mod nats_logins;
#[cfg(feature = "nats")]
mod nats_server;
mod networks;
mod process;
mod shutdown;
mod sockets;
mod support;
#[cfg(feature = "tls")]
mod tls;
mod urgency;
mod values;
