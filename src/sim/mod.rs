//! The simulator. It drives the server's own eviction and overlay code, on a clock of its own.

mod cache;
pub mod network;
pub mod paper;
mod plot;
mod replay;
mod request;
mod table;
pub mod trace;
mod workload;
mod zipf;

pub use cache::Capacity;
pub use plot::{Chart, Line, svg};
pub use replay::{Outcome, replay};
pub use request::Request;
pub use table::Table;
pub use workload::Workload;
