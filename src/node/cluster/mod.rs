//! A node's cluster membership: heartbeats to the managers, their updates, and pings to the peers.

mod heartbeat;
mod hops;
mod membership;
mod pause;
mod peer_port;
mod probe;
mod purges;
mod sync;

pub use heartbeat::{NodeStatus, StatusSource};
pub use membership::Membership;
pub use peer_port::PeerPort;
