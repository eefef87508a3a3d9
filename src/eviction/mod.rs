//! Eviction policies, one a file, behind one trait. They are pure: they see names, weights and the
//! time that they are told, never the bytes.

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
use self::rp_crp::{RpCrp, Terms};
pub use crate::config::PolicyKind;

/// Names a cached entry. It is a well-mixed hash, and stays the same when the entry is evicted
/// and fetched again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId(pub u64);

/// Where an entry came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Provenance {
    pub producer: u64,
    pub hops: u32,
}

impl Default for Provenance {
    fn default() -> Self {
        Self {
            producer: 0,
            hops: 1,
        }
    }
}

/// Decides the order in which entries leave. The caller decides when, and makes room before it
/// inserts.
pub trait Policy: Send {
    /// Adds an entry that is not present. This is its first reference.
    fn insert(&mut self, id: EntryId, weight: u64, provenance: Provenance);
    /// Records a reference, if the entry is present. Tells whether it is.
    fn touch(&mut self, id: EntryId) -> bool;
    /// Forgets an entry that left for another reason.
    fn remove(&mut self, id: EntryId);
    /// Removes and returns the entry that should leave next; `None` only if there is none.
    fn evict(&mut self) -> Option<EntryId>;
    /// The weight of the entries that are protected for their popularity, and of the rest.
    fn hot_and_cold(&self) -> (u64, u64);

    /// Sets the clock, and removes and returns an entry that must leave although there is room.
    fn expire(&mut self, _now: Duration) -> Option<EntryId> {
        None
    }

    /// Tells when the entry of the coming reference will be referenced after that.
    fn foresee(&mut self, _position: u64) {}

    fn weight(&self) -> u64 {
        let (hot, cold) = self.hot_and_cold();
        hot + cold
    }
}

impl PolicyKind {
    /// `capacity` is in the unit of the weights; `lifetime` is the base of the policies that expire entries.
    pub fn build(self, capacity: u64, lifetime: Duration) -> Box<dyn Policy> {
        match self {
            Self::HcLru => Box::new(hc_lru::HcLru::new(capacity)),
            Self::HcLruClassic => Box::new(hc_lru_classic::HcLruClassic::new(capacity)),
            Self::RpCrp => Box::new(RpCrp::new(Terms::All, lifetime)),
            Self::S3Fifo => Box::new(s3_fifo::S3Fifo::new(capacity)),
            Self::Sieve => Box::new(sieve::Sieve::default()),
            Self::Lru => Box::new(lru::Lru::default()),
            Self::Lfu => Box::new(lfu::Lfu::default()),
            Self::Fifo => Box::new(fifo::Fifo::default()),
            Self::EqCrp => Box::new(RpCrp::new(Terms::ShareAndDistance, lifetime)),
            Self::LfuTtl => Box::new(RpCrp::new(Terms::None, lifetime)),
            Self::Belady => Box::new(belady::Belady::default()),
        }
    }

    /// Whether [`Policy::expire`] ever gives an entry.
    pub fn expires(self) -> bool {
        matches!(self, Self::RpCrp | Self::EqCrp | Self::LfuTtl)
    }
}
