//! A node's account of what its peers have saved its viewers. Detours pay only if other nodes
//! request the same content, so a node stops taking them when they have cost more than they saved.

use crate::config::Detour;

/// With a longer detour than this, the operator has chosen less origin traffic over less waiting.
const MAX_OPTIONAL_DETOUR: f64 = 0.25;
/// Credit is in units of the origin's delay. A node starts with enough for a few hundred misses that
/// nobody shares, as in a cluster that has just started.
const FIRST_CREDIT: f64 = 64.0;
/// Gains raise the credit no higher than this, so that past gains excuse little when demand changes.
const MAX_EARNED_CREDIT: f64 = 24.0;
const MAX_DEBT: f64 = 4.0;
/// Charged for each fetch from a peer, for the local hits that are lost to keeping others' content.
const FETCH_COST: f64 = 0.03;
/// A miss that goes straight to the origin forgives this much, so that peers are tried again.
const FORGIVENESS: f64 = 0.004;
/// The weight of the latest fetch in [`Savings::accuracy`].
const ACCURACY_STEP: f64 = 0.02;

/// What one step of a miss gained, as a share of the origin's delay. A loss is negative.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Observation {
    /// A fetch from a peer whose summary listed the key.
    Holder { was_right: bool, gain: f64 },
    /// Any other fetch or query.
    Other { gain: f64 },
    /// No peer was asked.
    Direct,
}

/// The running account.
#[derive(Clone, Copy, Debug)]
pub struct Savings {
    credit: f64,
    /// The share of recent fetches in which a peer had what its summary listed. Summaries lag, and
    /// tell nothing of ranges, variants or freshness.
    pub(super) accuracy: f64,
}

impl Default for Savings {
    fn default() -> Self {
        Self {
            credit: FIRST_CREDIT,
            accuracy: 0.9,
        }
    }
}

impl Savings {
    pub fn record(&mut self, observation: Observation) {
        match observation {
            Observation::Holder { was_right, gain } => {
                self.accuracy += ACCURACY_STEP * (f64::from(was_right) - self.accuracy);
                self.add(gain - FETCH_COST);
            }
            Observation::Other { gain } => self.add(gain - FETCH_COST),
            Observation::Direct => {
                self.accuracy += FORGIVENESS / 4.0 * (1.0 - self.accuracy);
                if self.is_in_debt() {
                    self.add(FORGIVENESS);
                }
            }
        }
    }

    fn add(&mut self, gain: f64) {
        let ceiling = self.credit.max(MAX_EARNED_CREDIT);
        self.credit = (self.credit + gain.max(-1.0)).clamp(-MAX_DEBT, ceiling);
    }

    /// Whether a miss may take only a way that is no longer than the direct one, or stay within its site.
    pub fn suspends(&self, detour: Detour) -> bool {
        self.is_in_debt() && matches!(detour, Detour::Share(share) if share <= MAX_OPTIONAL_DETOUR)
    }

    fn is_in_debt(&self) -> bool {
        self.credit < 0.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn detours_that_never_pay_end_in_debt_and_are_then_only_sampled() {
        let mut savings = Savings::default();
        let mut detours = Vec::new();
        for miss in 0..10_000 {
            if savings.is_in_debt() {
                savings.record(Observation::Direct);
            } else {
                savings.record(Observation::Other { gain: -0.25 });
                detours.push(miss);
            }
        }
        assert_eq!(detours[200], 200);
        assert!(detours.len() < 400 && detours.last() > Some(&9900));
        savings.record(Observation::Other { gain: 0.75 });
        assert!(!savings.is_in_debt());
    }
}
