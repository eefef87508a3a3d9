//! The public ports: connections, their protocols and their limits. Each request goes on to
//! `handle_request`.

mod coalescing;
mod connection;
mod framing;
mod http1;
mod http2;
mod listener;
mod socket;
mod tracked_io;
mod workers;

pub use connection::PROTOCOLS;
pub use listener::{accept_viewers, fit_descriptors};
pub use socket::Socket;
pub use workers::Worker;
