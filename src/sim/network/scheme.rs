//! The ways of sharing caches that are compared, and the settings of a run.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::config::{Detour, PlacementMode};
use crate::eviction::PolicyKind;
use crate::overlay::{QueryMode, Relay};
use crate::sim::Capacity;

/// A way for nodes to share their caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    /// The server's defaults, with --placement and --detour
    Spancast,
    /// The same, but with --query flood
    Flood,
    /// The same, but on the tree of shortest paths to the origin
    ShortestPaths,
    /// No cooperation: each node fetches from the origin
    Alone,
    /// Consistent hashing: one node keeps each object, and the others pass requests to it
    Hashing,
    /// Each node fetches from the one beside the origin, which has a cache like the others
    Shield,
}

/// Where a node gets an object that it misses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Upstream {
    /// From a peer, as the placement has it, or else from the origin.
    Search(QueryMode),
    Origin,
    /// From the object's owner under consistent hashing.
    Owner,
    /// From the node beside the origin.
    Shield,
}

/// The settings of the nodes, the origin and the links in one run.
#[derive(Clone)]
pub struct Rules {
    pub upstream: Upstream,
    /// It is `edge` unless `upstream` is a search.
    pub placement: PlacementMode,
    pub detour: Detour,
    pub policy: PolicyKind,
    /// The base lifetime of `rp-crp`.
    pub lifetime: Duration,
    pub capacity: Capacity,
    /// The bounds of a query's deadline.
    pub deadline: RangeInclusive<Duration>,
    pub relay: Relay,
    /// The site that the origin is beside.
    pub origin: usize,
    /// How long the origin takes to begin a response.
    pub origin_delay: Duration,
    /// The bandwidth of each link, in each direction.
    pub bits_a_second: f64,
    /// Link use is measured over windows of this length.
    pub window: Duration,
    /// Follows the SCRP paper's experiment: there are no coordinators, all data travels along the
    /// tree, even the origin's, and objects do not queue on links.
    pub as_published: bool,
}

impl Scheme {
    pub fn upstream(self) -> Upstream {
        match self {
            Self::Spancast | Self::ShortestPaths => Upstream::Search(QueryMode::Summaries),
            Self::Flood => Upstream::Search(QueryMode::Flood),
            Self::Alone => Upstream::Origin,
            Self::Hashing => Upstream::Owner,
            Self::Shield => Upstream::Shield,
        }
    }
}
