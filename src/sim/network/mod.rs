//! A cluster on a modelled network, as a seeded discrete-event simulation.
//!
//! A node's cache, placement, search, miss planner and estimate of the origin's delay are the server's own
//! code. An object is one slice, and a node has it from its first byte.
//!
//! `cluster` holds a run's state. `event_loop` passes each event to `miss`, `gossip`, `pool`, `blocks` or `transfer`,
//! which change that state and schedule further events.

mod block_state;
mod blocks;
mod cluster;
mod event_loop;
mod events;
mod gossip;
mod graph;
mod import;
mod links;
mod load;
mod miss;
mod node;
mod pool;
mod pool_state;
mod report;
mod scheme;
mod topology;
mod transfer;
mod transit_stub;
mod tree;

pub use cluster::Cluster;
pub use graph::Graph;
pub use import::{is_a_matrix, read_matrix, read_node_link};
pub use load::Load;
pub use report::Report;
pub use scheme::{Rules, Scheme, Upstream};
pub use topology::Topology;
pub use transit_stub::transit_stub;
pub use tree::{Overlay, Shape};
