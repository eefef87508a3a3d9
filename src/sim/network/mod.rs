//! A cluster on a modelled network, as a seeded discrete-event simulation.

mod cluster;
mod events;
mod gossip;
mod graph;
mod import;
mod links;
mod report;
mod scheme;
mod topology;
mod transit_stub;
mod tree;

pub use cluster::Cluster;
pub use graph::Graph;
pub use import::{is_a_matrix, read_matrix, read_node_link};
pub use report::Report;
pub use scheme::{Load, Rules, Scheme, Upstream};
pub use topology::Topology;
pub use transit_stub::transit_stub;
pub use tree::{Overlay, Shape};
