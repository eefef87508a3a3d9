//! A node's guess at the requests of the next slot: each block's moving average, times the amount by
//! which all demand departed from its average at this time on earlier days.

use std::collections::{BTreeMap, VecDeque};

use crate::overlay::placement::holdings::MAX_BLOCKS;
use crate::overlay::placement::{Block, Parcel};

/// The weight of the last slot in an average.
const SMOOTHING: f64 = 0.2;
/// A block that is expected less often than this in a slot is forgotten.
const NEGLIGIBLE: f64 = 0.02;
const DAY_SECONDS: f64 = 86_400.0;
/// With more slots than this in a day, the average follows the daily cycle by itself.
const MAX_SEASONS: f64 = 288.0;

#[derive(Default)]
pub struct Forecast {
    blocks: BTreeMap<Block, Demand>,
    /// The weight that the slots so far have between them, which is under 1 at first.
    history: f64,
    /// For each slot of the last day, oldest first: its demand over the average before it.
    seasons: VecDeque<f64>,
    /// That of the coming slot.
    season: Option<f64>,
}

struct Demand {
    parcel: Parcel,
    /// In this slot. A read of part of the block counts in part.
    asked: f64,
    average: f64,
}

impl Forecast {
    pub fn count(&mut self, parcel: &Parcel, requests: f64) {
        if self.blocks.len() < MAX_BLOCKS as usize || self.blocks.contains_key(&parcel.block) {
            let demand =
                self.blocks.entry(parcel.block).or_insert(Demand { parcel: *parcel, asked: 0.0, average: 0.0 });
            (demand.parcel, demand.asked) = (*parcel, demand.asked + requests);
        }
    }

    pub fn parcel(&self, block: Block) -> Option<&Parcel> {
        self.blocks.get(&block).map(|demand| &demand.parcel)
    }

    pub(super) fn asked(&self) -> impl Iterator<Item = (&Parcel, f64)> {
        self.blocks.values().map(|demand| (&demand.parcel, demand.asked))
    }

    /// A slot lasts longer than it should while the manager is away.
    pub fn close_slot(&mut self, slot_seconds: f64, elapsed_seconds: f64) {
        let slots = (elapsed_seconds / slot_seconds).round().max(1.0);
        let (mut asked, mut expected) = (0.0, 0.0);
        for demand in self.blocks.values_mut() {
            let requests = std::mem::take(&mut demand.asked) / slots;
            (asked, expected) = (asked + requests, expected + demand.average / self.history);
            demand.average += SMOOTHING * (requests - demand.average);
        }
        self.history += SMOOTHING * (1.0 - self.history);
        self.blocks.retain(|_, demand| demand.average >= NEGLIGIBLE);
        // Half the table stays free for new blocks.
        let mut averages: Vec<_> = self.blocks.iter().map(|(&block, demand)| (demand.average, block)).collect();
        if let Some(surplus) = averages.len().checked_sub(MAX_BLOCKS as usize / 2) {
            let (least, ..) = averages.select_nth_unstable_by(surplus, |a, b| a.0.total_cmp(&b.0));
            least.iter().for_each(|(_, block)| _ = self.blocks.remove(block));
        }

        let slots_a_day = (DAY_SECONDS / slot_seconds).round();
        if slots > 1.0 || slots_a_day > MAX_SEASONS {
            self.seasons.clear();
        }
        let today = if expected > 0.0 { (asked / expected).clamp(0.1, 10.0) } else { 1.0 };
        self.seasons.push_back(self.season.map_or(today, |before| before.midpoint(today)));
        self.season = (self.seasons.len() as f64 >= slots_a_day).then(|| self.seasons.pop_front()).flatten();
    }

    pub fn expected(&self) -> impl Iterator<Item = (&Parcel, f64)> {
        let factor = self.season.unwrap_or(1.0) / self.history.max(SMOOTHING);
        self.blocks.values().map(move |demand| (&demand.parcel, demand.average * factor))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overlay::placement::testing::parcel;

    #[test]
    fn it_learns_a_daily_cycle_and_forgets_what_is_no_longer_asked_for() {
        let (day, slot, mut forecast) = ([10.0, 20.0, 40.0, 90.0], DAY_SECONDS / 4.0, Forecast::default());
        forecast.count(&parcel(2, 0, 1), 1.0);
        for (number, requests) in day.into_iter().cycle().take(40).enumerate() {
            let expected: Vec<_> = forecast.expected().map(|(_, requests)| requests).collect();
            assert!(
                number < 32 || (expected.len() == 1 && (expected[0] / requests - 1.0).abs() < 0.05),
                "{expected:?}"
            );
            forecast.count(&parcel(1, 0, 1), requests);
            forecast.close_slot(slot, slot);
        }
    }
}
