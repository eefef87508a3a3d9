//! The values of settings that name a behaviour of the layers above, and the defaults that the
//! server and the simulator share.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// The share of delay, against hop count, in a link's weight. The paper found this value best.
pub const DEFAULT_ALPHA: f64 = 0.8;
/// The bounds of a query's deadline, as settings.
pub const DEFAULT_DEADLINES: [&str; 2] = ["25ms", "250ms"];
/// The paper's base lifetime for `rp-crp`.
pub const DEFAULT_LIFETIME: &str = "2s";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum PolicyKind {
    /// Hot and cold lists that adapt to the traffic
    HcLru,
    /// HC_LRU exactly as published
    HcLruClassic,
    /// LFU in which an entry also leaves when it has gone unused for a lifetime
    RpCrp,
    /// A small and a main queue, and a memory of what left
    S3Fifo,
    /// One queue, swept by a hand that spares what was used
    Sieve,
    /// Least recently used
    Lru,
    /// Least frequently used
    Lfu,
    /// First in, first out
    Fifo,
    /// Simulator only: rp-crp without the rank by hits
    EqCrp,
    /// Simulator only: rp-crp with one fixed lifetime
    LfuTtl,
    /// Simulator only: evicts what will be used last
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum PlacementMode {
    /// Every node that is asked keeps a copy
    #[default]
    Edge,
    /// Neighbours form groups, and each group keeps one copy
    Group,
    /// The nodes keep the start of each title between them, and late viewers share a stream of the rest
    Chain,
    /// Each node pins what saves the most waiting for the money that the manager allows
    Budget,
}

/// Which way data comes from the node that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Relay {
    /// Whichever of the other two has the shorter round trip
    Auto,
    /// Hop by hop along the SCRP path
    Tree,
    /// Straight from the holder
    Direct,
}

/// Which branches a query goes down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum QueryMode {
    /// Those whose Bloom summaries may hold the key
    Summaries,
    /// All, as in the paper
    Flood,
}

/// Which field says that two responses are of one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Validation {
    /// A strong ETag or, where there is no ETag, a strong Last-Modified
    Strict,
    /// Last-Modified before ETag, for weak ETags or replicas that give one file different ones
    LastModified,
}
