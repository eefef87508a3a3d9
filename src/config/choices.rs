//! Enums for the settings that select a behaviour in higher layers, and the defaults that the
//! server and the simulator share. The doc comment of each variant is its help text.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// The weight of delay, against hop count, in a link's cost. The paper found this value best.
pub const DEFAULT_ALPHA: f64 = 0.8;
/// The default lower and upper bounds of a query's deadline.
pub const DEFAULT_DEADLINES: [&str; 2] = ["25ms", "250ms"];
/// The paper's base lifetime for `rp-crp`.
pub const DEFAULT_LIFETIME: &str = "2s";

/// An eviction policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum PolicyKind {
    /// Hot and cold lists that adapt to the traffic
    HcLru,
    /// HC_LRU exactly as published
    HcLruClassic,
    /// LFU that also evicts entries that have gone unused for their lifetime
    RpCrp,
    /// A small and a main FIFO queue, plus a ghost queue of recently evicted keys
    S3Fifo,
    /// One FIFO queue, with a clock hand that skips recently used entries
    Sieve,
    /// Least recently used
    Lru,
    /// Least frequently used
    Lfu,
    /// First in, first out
    Fifo,
    /// Simulator only: rp-crp without ranking by hits
    EqCrp,
    /// Simulator only: rp-crp with one fixed lifetime
    LfuTtl,
    /// Simulator only: evicts the entry whose next use is furthest away
    Belady,
}

impl PolicyKind {
    pub fn runs_on_a_node(self) -> bool {
        !matches!(self, Self::EqCrp | Self::LfuTtl | Self::Belady)
    }
}

impl fmt::Display for PolicyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value()
            .map_or(Ok(()), |value| f.pad(value.get_name()))
    }
}

/// A strategy for deciding which nodes of a cluster store which content. `Default` gives what a
/// message that names none stands for, and not the setting's default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum PlacementMode {
    /// Nearby nodes share one copy of what is seldom requested, and each keeps what is hot
    Pool,
    /// Every node caches what its own clients request
    #[default]
    Edge,
    /// Nearby nodes form groups, and each group stores one copy
    Group,
    /// The start of each title is spread over the nodes, and late viewers share one stream of the
    /// rest
    Chain,
    /// Each node pins the content that saves the most delay, within the manager's budget
    Budget,
}

impl PlacementMode {
    /// Whether a strategy places blocks, in place of the eviction policy.
    pub fn places_blocks(self) -> bool {
        matches!(self, Self::Group | Self::Chain | Self::Budget)
    }
}

/// The path that content takes from the peer that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Relay {
    /// Whichever of tree and direct has the shorter round-trip time
    Auto,
    /// Hop by hop along the tree (the SCRP path)
    Tree,
    /// Directly from the peer that has the content
    Direct,
}

/// The choice of tree branches that a query is forwarded to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum QueryMode {
    /// Only where Bloom filter summaries say that the key may be
    Summaries,
    /// All branches, as in the paper
    Flood,
}

/// The choice of header that identifies a version of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Validation {
    /// A strong ETag or else Last-Modified, with any weak ETag
    Strict,
    /// Prefer Last-Modified to ETag; for replicas that give one file different ETags
    LastModified,
}
