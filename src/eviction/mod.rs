//! Eviction policies, one per file, behind the [`Policy`] trait. They do no I/O and read no clock:
//! they see ids, weights and the time that the caller passes in, never the cached bytes.

mod belady;
mod counting_filter;
mod decaying_counts;
mod fifo;
mod ghost;
mod hc_lru;
mod hc_lru_classic;
mod lfu;
mod lru;
#[cfg(test)]
mod models;
mod queues;
mod ranking;
mod rp_crp;
mod s3_fifo;
mod sieve;

use std::time::Duration;

pub use self::ranking::Ranking;
use self::rp_crp::{LifetimeRule, RpCrp};
pub use crate::config::PolicyKind;

/// The id of a cached entry. It is a well-mixed hash, and stays the same when the entry is evicted
/// and fetched again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId(pub u64);

/// Where an entry came from. `rp-crp` and `eq-crp` base its lifetime on this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Provenance {
    /// Identifies the origin.
    pub producer: u64,
    /// How far away the entry was fetched from.
    pub hops: u32,
}

impl Provenance {
    /// The hop counts that a node gives a slice, by where it was read from. The store and the
    /// simulator must use the same ones, or their `rp-crp` lifetimes differ.
    pub const DISK_HOPS: u32 = 1;
    pub const PEER_HOPS: u32 = Self::DISK_HOPS + 1;
    pub const ORIGIN_HOPS: u32 = Self::PEER_HOPS + 1;
}

impl Default for Provenance {
    fn default() -> Self {
        Self {
            producer: 0,
            hops: Self::DISK_HOPS,
        }
    }
}

/// An eviction policy, which decides the order in which entries are evicted. The caller decides
/// when, and frees space before it inserts.
pub trait Policy: Send {
    /// Adds an entry that is not present. This is its first reference.
    fn insert(&mut self, id: EntryId, weight: u64, provenance: Provenance);
    /// Records a reference, if the entry is present. Tells whether it is.
    fn touch(&mut self, id: EntryId) -> bool;
    /// Removes an entry that left the cache for a reason other than eviction.
    fn remove(&mut self, id: EntryId);
    /// Removes and returns the next victim; `None` only if there are no entries.
    fn evict(&mut self) -> Option<EntryId>;
    /// The weight of the entries that are protected for their popularity, and of the rest.
    fn hot_and_cold(&self) -> (u64, u64);

    /// Sets the clock, then removes and returns one entry whose lifetime is over. Such an entry is
    /// evicted even if the cache has free space.
    fn expire(&mut self, _now: Duration) -> Option<EntryId> {
        None
    }

    /// Gives the trace position at which the entry about to be inserted or touched will be
    /// referenced again. Only `belady` uses it.
    fn set_next_reference(&mut self, _position: u64) {}

    /// The weight of all entries.
    fn weight(&self) -> u64 {
        let (hot, cold) = self.hot_and_cold();
        hot + cold
    }
}

impl PolicyKind {
    /// Builds an empty policy. `capacity` is in the unit of the weights; `lifetime` is the base
    /// lifetime of the policies that expire entries.
    pub fn build(self, capacity: u64, lifetime: Duration) -> Box<dyn Policy> {
        match self {
            Self::HcLru => Box::new(hc_lru::HcLru::new(capacity)),
            Self::HcLruClassic => Box::new(hc_lru_classic::HcLruClassic::new(capacity)),
            Self::RpCrp => Box::new(RpCrp::new(LifetimeRule::ShareDistanceAndRank, lifetime)),
            Self::S3Fifo => Box::new(s3_fifo::S3Fifo::new(capacity)),
            Self::Sieve => Box::new(sieve::Sieve::default()),
            Self::Lru => Box::new(lru::Lru::default()),
            Self::Lfu => Box::new(lfu::Lfu::default()),
            Self::Fifo => Box::new(fifo::Fifo::default()),
            Self::EqCrp => Box::new(RpCrp::new(LifetimeRule::ShareAndDistance, lifetime)),
            Self::LfuTtl => Box::new(RpCrp::new(LifetimeRule::Fixed, lifetime)),
            Self::Belady => Box::new(belady::Belady::default()),
        }
    }

    /// Whether [`Policy::expire`] ever returns an entry.
    pub fn expires(self) -> bool {
        matches!(self, Self::RpCrp | Self::EqCrp | Self::LfuTtl)
    }
}
