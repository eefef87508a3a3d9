//! This node's dealings with the others: what it knows of them, its part in queries, and its fetches
//! from them.

mod body;
mod client;
mod links;
mod pool;
mod pool_state;
mod query;
mod state;
mod summaries;

pub use body::PeerBody;
pub use client::{PeerResponse, PeerTimeouts};
pub use pool_state::Pool;
pub use state::{ClusterView, Peers};
