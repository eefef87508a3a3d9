//! Metrics and logs, and the words that they share with response headers.

mod access;
mod counters;
mod labels;
mod log;
mod metrics;
#[cfg(test)]
mod reference;
mod registry;

pub use access::{AccessFormat, AccessLog, Entry};
pub use labels::{
    DiskFault, Label, List, Outcome, PointerResult, PrefetchResult, QueryResult, Source,
};
pub use log::{Causes, LogLevel, start_log};
pub use metrics::{
    DiskMetrics, FetchMetrics, ManagerMetrics, NodeMetrics, PlacementMetrics, StoreMetrics,
};
#[cfg(test)]
pub use reference::expect_generated;
