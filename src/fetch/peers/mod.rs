//! This node's dealings with the others: what it knows of them, its part in queries, and its fetches
//! from them.

mod body;
mod client;
mod links;
mod query;
mod state;
mod summaries;

pub use body::PeerBody;
pub use client::PeerTimeouts;
pub use state::{ClusterView, Peers};
