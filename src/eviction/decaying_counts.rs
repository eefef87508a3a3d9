//! Reference counts that halve from time to time, at a pace that follows the traffic.
//!
//! Two entries with equal counts should be equally likely to be referenced next. If the newer of
//! them keeps coming first, old references count for too much, and the period shortens; if the
//! older does, it lengthens.

use super::EntryId;
use super::counting_filter::CountingFilter;

/// Counts halve each time that references add up to this many capacities.
const FIRST_PERIOD: f64 = 10.0;
const SHORTEST_PERIOD: f64 = 5.0;
const LONGEST_PERIOD: f64 = 32.0;
const PERIOD_STEP: f64 = 1.01;
const WATCHED: usize = 1024;

#[derive(Clone, Copy)]
struct Watch {
    id: EntryId,
    rival: EntryId,
    is_newer: bool,
}

pub struct DecayingCounts {
    pub filter: CountingFilter,
    capacity: f64,
    period: f64,
    referenced: f64,
    /// Each entry has one slot, and takes it from whichever was there.
    watches: Vec<Option<Watch>>,
}

impl DecayingCounts {
    pub fn new(capacity: u64) -> Self {
        let (filter, watches) = (CountingFilter::default(), vec![None; WATCHED]);
        Self {
            filter,
            capacity: capacity as f64,
            period: FIRST_PERIOD,
            referenced: 0.0,
            watches,
        }
    }

    /// Notes a reference, whether or not it is to be counted.
    pub fn pass_time(&mut self, id: EntryId, weight: u64) {
        if let Some(Watch {
            rival, is_newer, ..
        }) = self.slot(id).take_if(|watch| watch.id == id)
            && self
                .slot(rival)
                .take_if(|watch| watch.id == rival)
                .is_some()
        {
            let period = if is_newer {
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

    fn slot(&mut self, EntryId(hash): EntryId) -> &mut Option<Watch> {
        &mut self.watches[hash as usize % WATCHED]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_of_a_pair_to_be_referenced_moves_the_period_within_its_bounds() {
        let (mut counts, newer, older) = (DecayingCounts::new(100), EntryId(1), EntryId(2));
        for (first, second, period) in [
            (newer, older, SHORTEST_PERIOD),
            (older, newer, LONGEST_PERIOD),
        ] {
            for _ in 0..300 {
                counts.watch(newer, older);
                counts.pass_time(first, 1);
                counts.pass_time(second, 1);
            }
            assert_eq!(counts.period, period);
        }
    }

    #[test]
    fn counts_halve_after_a_period_of_references() {
        let (mut counts, id) = (DecayingCounts::new(100), EntryId(1));
        (0..8).for_each(|_| counts.filter.add(id));
        counts.pass_time(id, 999);
        assert_eq!(counts.filter.count(id), 8);
        counts.pass_time(id, 1);
        assert_eq!(counts.filter.count(id), 4);
    }
}
