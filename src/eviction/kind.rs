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

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;
    use crate::eviction::{EntryId, Provenance};

    #[test]
    fn a_restored_entry_has_the_standing_that_it_had() {
        let id_of = |number: u64| EntryId(number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        for &kind in PolicyKind::value_variants() {
            let mut policy = kind.build(200, Duration::from_secs(2));
            for step in 0..5000u64 {
                let id = id_of(step * step % 97 % (1 + step % 60));
                if !policy.touch(id) {
                    while policy.weight() + 10 > 200 {
                        policy.evict();
                    }
                    policy.insert(id, 10, Provenance::default());
                }
            }
            let mut restored = kind.build(200, Duration::from_secs(2));
            for id in (0..60).map(id_of) {
                if let Some(standing) = policy.standing(id) {
                    restored.restore(id, standing);
                }
                assert_eq!(restored.standing(id), policy.standing(id), "{kind}");
            }
            assert_eq!(restored.hot_and_cold(), policy.hot_and_cold(), "{kind}");
            assert_eq!(restored.weight(), 200, "{kind}");
        }
    }
}
