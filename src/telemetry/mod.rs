//! Metrics and logs, and the words that they share with response headers.

mod access;
mod catalogue;
mod log;
mod metrics;
#[cfg(test)]
mod reference;
mod tally;
mod words;

pub use access::{AccessFormat, AccessLog, Entry};
pub use log::{Causes, LogLevel, start_log};
pub use metrics::{DiskMetrics, FetchMetrics, ManagerMetrics, NodeMetrics, PlacementMetrics, StoreMetrics};
#[cfg(test)]
pub use reference::expect_generated;
pub use words::{DiskFault, List, Outcome, PointerResult, PrefetchResult, QueryResult, Source, Word};
