//! The client behind `spancast get`. It gets the node list from a manager, probes the nodes, and
//! downloads from the nearest.

mod download;
mod probe;

pub use download::{Download, Output};
pub use probe::nearest_first;
