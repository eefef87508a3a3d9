//! Reference counts that halve from time to time, at a pace that follows the traffic.
//!
//! Two entries with equal counts should be equally likely to be referenced next. If the newer of
//! them keeps coming first, old references count for too much, and the period shortens; if the
//! older does, it lengthens.

use super::counting_filter::CountingFilter;
use super::policy::EntryId;

/// Counts halve each time that references add up to this many capacities.
const INITIAL_PERIOD: f64 = 10.0;
const SHORTEST_PERIOD: f64 = 5.0;
const LONGEST_PERIOD: f64 = 32.0;
const PERIOD_STEP: f64 = 1.01;
const WATCH_SLOTS: usize = 1024;

/// One of a pair of entries with equal counts, watched to see which is referenced first.
#[derive(Clone, Copy)]
struct Watch {
    id: EntryId,
    rival: EntryId,
    is_newer: bool,
}

/// A [`CountingFilter`] whose counts halve after each period, and the state that tunes that period.
pub struct DecayingCounts {
    pub filter: CountingFilter,
    capacity: f64,
    /// In capacities.
    period: f64,
    /// The weight of the references since the counts last halved.
    referenced: f64,
    /// Each entry hashes to one slot, and overwrites whatever was there.
    watches: Vec<Option<Watch>>,
}

impl DecayingCounts {
    pub fn new(capacity: u64) -> Self {
        Self {
            filter: CountingFilter::default(),
            capacity: capacity as f64,
            period: INITIAL_PERIOD,
            referenced: 0.0,
            watches: vec![None; WATCH_SLOTS],
        }
    }

    /// Advances the period by one reference. Call it for every reference, counted or not.
    pub fn advance(&mut self, id: EntryId, weight: u64) {
        if let Some(watch) = self.take_watch(id)
            && self.take_watch(watch.rival).is_some()
        {
            let period = if watch.is_newer {
                self.period / PERIOD_STEP
            } else {
                self.period * PERIOD_STEP
            };
            self.period = period.clamp(SHORTEST_PERIOD, LONGEST_PERIOD);
        }
        self.referenced += weight as f64;
        if self.referenced >= self.period * self.capacity {
            self.referenced = 0.0;
            self.filter.halve();
        }
    }

    /// Watches which of two entries with equal counts is referenced first.
    pub fn watch(&mut self, newer: EntryId, older: EntryId) {
        *self.slot(newer) = Some(Watch {
            id: newer,
            rival: older,
            is_newer: true,
        });
        *self.slot(older) = Some(Watch {
            id: older,
            rival: newer,
            is_newer: false,
        });
    }

    fn take_watch(&mut self, id: EntryId) -> Option<Watch> {
        self.slot(id).take_if(|watch| watch.id == id)
    }

    fn slot(&mut self, EntryId(hash): EntryId) -> &mut Option<Watch> {
        &mut self.watches[hash as usize % WATCH_SLOTS]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_of_a_pair_to_be_referenced_moves_the_period_within_its_bounds() {
        let mut counts = DecayingCounts::new(100);
        let newer = EntryId(1);
        let older = EntryId(2);
        for (first, second, period) in [
            (newer, older, SHORTEST_PERIOD),
            (older, newer, LONGEST_PERIOD),
        ] {
            for _ in 0..300 {
                counts.watch(newer, older);
                counts.advance(first, 1);
                counts.advance(second, 1);
            }
            assert_eq!(counts.period, period);
        }
    }

    #[test]
    fn counts_halve_after_a_period_of_references() {
        let mut counts = DecayingCounts::new(100);
        let id = EntryId(1);
        for _ in 0..8 {
            counts.filter.add(id);
        }
        counts.advance(id, 999);
        assert_eq!(counts.filter.count(id), 8);
        counts.advance(id, 1);
        assert_eq!(counts.filter.count(id), 4);
    }
}
