//! The public ports: connections, their protocols and their limits. Each request goes on to
//! `handle_request`.

mod coalescing;
mod conn_state;
mod connection;
mod framing;
mod http1;
mod http2;
mod listener;
mod socket;
mod tracked_io;
mod tunnel;
mod workers;

pub use conn_state::{ConnState, Stage};
pub use listener::{accept_viewers, fit_descriptors};
pub use socket::Socket;
pub use tunnel::Tunnel;
pub use workers::Worker;

/// The protocols that the TLS port offers by ALPN.
pub const PROTOCOLS: [&[u8]; 2] = [b"h2", b"http/1.1"];
