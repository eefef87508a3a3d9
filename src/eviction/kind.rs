//! Builds the policy that a [`PolicyKind`] names.

use std::time::Duration;

use super::belady::Belady;
use super::fifo::Fifo;
use super::hc_lru::HcLru;
use super::hc_lru_classic::HcLruClassic;
use super::lfu::Lfu;
use super::lru::Lru;
use super::policy::Policy;
use super::rp_crp::{LifetimeRule, RpCrp};
use super::s3_fifo::S3Fifo;
use super::sieve::Sieve;
use crate::config::PolicyKind;

impl PolicyKind {
    /// Builds an empty policy. `capacity` is in the unit of the weights; `lifetime` is the base
    /// lifetime of the policies that expire entries.
    pub fn build(self, capacity: u64, lifetime: Duration) -> Box<dyn Policy> {
        match self {
            Self::HcLru => Box::new(HcLru::new(capacity)),
            Self::HcLruClassic => Box::new(HcLruClassic::new(capacity)),
            Self::RpCrp => Box::new(RpCrp::new(LifetimeRule::ShareDistanceAndRank, lifetime)),
            Self::S3Fifo => Box::new(S3Fifo::new(capacity)),
            Self::Sieve => Box::new(Sieve::default()),
            Self::Lru => Box::new(Lru::default()),
            Self::Lfu => Box::new(Lfu::default()),
            Self::Fifo => Box::new(Fifo::default()),
            Self::EqCrp => Box::new(RpCrp::new(LifetimeRule::ShareAndDistance, lifetime)),
            Self::LfuTtl => Box::new(RpCrp::new(LifetimeRule::Fixed, lifetime)),
            Self::Belady => Box::new(Belady::default()),
        }
    }

    /// Whether [`Policy::expire`] ever returns an entry.
    pub fn expires(self) -> bool {
        matches!(self, Self::RpCrp | Self::EqCrp | Self::LfuTtl)
    }
}
