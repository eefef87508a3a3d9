//! Metrics and the log, and the words that they share with response headers.

mod log;
mod metrics;
mod words;

pub use log::{Causes, LogLevel, start_log};
pub use metrics::{DiskMetrics, FetchMetrics, ManagerMetrics, NodeMetrics, StoreMetrics};
pub use words::{DiskFault, Outcome, QueryResult, Source};
