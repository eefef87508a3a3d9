//! The overlay as pure logic: the tree, SCRP tables and query flood of "Content Delivery Network
//! Based on MST Algorithm", with summaries, coordinators and placements. Events and the time go in;
//! actions come out.

mod coordinator;
#[cfg(test)]
mod fuzzing;
mod latency;
mod network;
pub mod placement;
mod search;
#[cfg(test)]
mod simulation;
mod summary;
mod tree;

use serde::{Deserialize, Serialize};

pub use coordinator::{QueryTarget, can_coordinate, coordinator_among};
pub use latency::{LinkDelay, OriginDelay, Rate};
pub use network::{MAX_NODES, MAX_RTT_MS, Measurement, Network};
pub use search::{MAX_HOLDERS, Message, QueryId, QueryOutcome, QueryParams, Search, SearchAction};
pub use summary::{SUMMARY_LIFETIME, Summary, pause_after_summary};
pub use tree::{Table, Tree, TreeLink};

pub use crate::config::{DEFAULT_ALPHA, NodeName, QueryMode, Relay};

/// The number of a tree that a manager has published. It only rises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// Where a fill gets its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FillSource {
    /// The fill's query is under way. A query waits for no fill, so this state ends by a deadline.
    Undecided,
    Peer,
    /// This state is final: such a fill never switches to a peer.
    Origin,
}

impl FillSource {
    /// Whether a peer may wait on the fill. Only fills that wait on no peer qualify, so no fill can
    /// come to wait on itself, whatever the nodes believe about the tree.
    pub fn may_be_followed(self) -> bool {
        self == Self::Origin
    }
}

impl Relay {
    /// Whether to fetch along the tree and not directly. A round trip is `None` if it is unknown,
    /// or if that path is unavailable.
    pub fn takes_the_tree(self, direct_ms: Option<f64>, tree_ms: Option<f64>) -> bool {
        match self {
            // A relay also costs work, so a tie goes to the direct path.
            Self::Auto => {
                tree_ms.is_some_and(|tree| direct_ms.is_none_or(|direct| tree + 1.0 < direct))
            }
            Self::Tree => tree_ms.is_some(),
            Self::Direct => false,
        }
    }
}
