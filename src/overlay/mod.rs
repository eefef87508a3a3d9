//! The overlay as pure logic: the tree, SCRP tables and query flood of "Content Delivery Network
//! Based on MST Algorithm", with summaries, coordinators and placements. Events and the time go in;
//! actions come out.

mod coordinator;
mod epoch;
mod fill_source;
#[cfg(test)]
mod fuzzing;
mod latency;
mod network;
pub mod placement;
pub mod pool;
mod relay;
mod search;
mod speed;
mod summary;
mod tree;

pub use coordinator::{QueryTarget, can_coordinate, coordinator_among};
pub use epoch::Epoch;
pub use fill_source::FillSource;
pub use latency::{LinkDelay, OriginDelay, Rate};
pub use network::{MAX_NODES, MAX_RTT_MS, Measurement, Network};
pub use search::{MAX_HOLDERS, Message, QueryId, QueryOutcome, QueryParams, Search, SearchAction};
pub use speed::{ASSUMED_ORIGIN_RATE, SpeedWindow, is_far_slower};
pub use summary::{SUMMARY_LIFETIME, Summary, pause_after_summary};
pub use tree::{Table, Tree, TreeLink};

pub use crate::config::{DEFAULT_ALPHA, NodeName, QueryMode, Relay};
