//! Metrics and logs, and the words that they share with response headers.

mod access;
mod counters;
mod fallbacks;
mod labels;
mod log;
mod metrics;
mod miss_log;
#[cfg(test)]
mod reference;
mod registry;

pub use access::{AccessFormat, AccessLog, Entry};
pub use counters::LocalCounters;
pub use fallbacks::{Fallback, Fallbacks};
pub use labels::{
    DiskFault, HomeFetchResult, Label, List, Outcome, OwnerResult, PrefetchResult, QueryResult,
    Source, StatusClass,
};
pub use log::{Causes, LogLevel, start_log};
pub use metrics::{
    DiskMetrics, FetchMetrics, ManagerMetrics, NodeMetrics, PlacementMetrics, StoreMetrics,
};
pub use miss_log::{MissLog, RequestTrace};
#[cfg(test)]
pub use reference::expect_generated;
