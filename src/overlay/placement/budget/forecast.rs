//! A node's guess at the requests of the next slot: each block's share of the past ones, times a moving
//! average of their number, times the amount by which that was off at this time on earlier days.
//!
//! Shares are remembered over a number of requests rather than of slots. Else a quiet node, or short
//! slots, would pin whatever happened to be asked for last.

use std::collections::{BTreeMap, VecDeque};

use crate::overlay::placement::inventory::MAX_BLOCKS;
use crate::overlay::placement::{Block, BlockInfo};

/// The weight of the last slot in the average, and the most that it has in the shares.
const SMOOTHING: f64 = 0.2;
const LEAST_SMOOTHING: f64 = 0.01;
/// Shares rest on about this many requests for each block that is known.
const EVIDENCE: f64 = 5.0;
/// A block is forgotten when its faded count is under this.
const FORGOTTEN: f64 = 0.05;
/// Nor is it pinned if it is expected less often than this in a slot.
const NEGLIGIBLE: f64 = 0.005;
const DAY_SECONDS: f64 = 86_400.0;
/// With more slots than this in a day, the average follows the daily cycle by itself.
const MAX_SEASONS: f64 = 288.0;

#[derive(Default)]
pub struct Forecast {
    blocks: BTreeMap<Block, Demand>,
    /// Of all requests in a slot.
    average: Option<f64>,
    /// For each slot of the last day, oldest first: its demand over the average before it.
    seasons: VecDeque<f64>,
    /// That of the coming slot.
    season: Option<f64>,
}

struct Demand {
    info: BlockInfo,
    /// In this slot. A read of part of the block counts in part.
    asked: f64,
    /// In earlier ones, faded.
    count: f64,
}

impl Forecast {
    pub fn count(&mut self, info: &BlockInfo, requests: f64) {
        if self.blocks.len() < MAX_BLOCKS as usize || self.blocks.contains_key(&info.block) {
            let demand = self.blocks.entry(info.block).or_insert(Demand {
                info: *info,
                asked: 0.0,
                count: 0.0,
            });
            (demand.info, demand.asked) = (*info, demand.asked + requests);
        }
    }

    pub fn info(&self, block: Block) -> Option<&BlockInfo> {
        self.blocks.get(&block).map(|demand| &demand.info)
    }

    pub(super) fn asked(&self) -> impl Iterator<Item = (&BlockInfo, f64)> {
        self.blocks
            .values()
            .map(|demand| (&demand.info, demand.asked))
    }

    /// A slot lasts longer than it should while the manager is away.
    pub fn close_slot(&mut self, slot_seconds: f64, elapsed_seconds: f64) {
        let asked: f64 = self.asked().map(|(_, requests)| requests).sum();
        self.fade(
            (asked / (EVIDENCE * self.blocks.len().max(1) as f64))
                .clamp(LEAST_SMOOTHING, SMOOTHING),
        );

        let (slots, slots_a_day) = (
            (elapsed_seconds / slot_seconds).round().max(1.0),
            (DAY_SECONDS / slot_seconds).round(),
        );
        let (asked, before) = (
            asked / slots,
            self.average.filter(|&average| average > NEGLIGIBLE),
        );
        self.average = Some(before.map_or(asked, |before| before + SMOOTHING * (asked - before)));
        if slots > 1.0 || slots_a_day > MAX_SEASONS {
            self.seasons.clear();
        }
        let today = before.map_or(1.0, |before| (asked / before).clamp(0.1, 10.0));
        self.seasons
            .push_back(self.season.map_or(today, |earlier| earlier.midpoint(today)));
        self.season = (self.seasons.len() as f64 >= slots_a_day)
            .then(|| self.seasons.pop_front())
            .flatten();
    }

    fn fade(&mut self, by: f64) {
        self.blocks.retain(|_, demand| {
            demand.count = demand.count * (1.0 - by) + std::mem::take(&mut demand.asked);
            demand.count >= FORGOTTEN
        });
        // Half the table stays free for new blocks.
        let mut counts: Vec<_> = self
            .blocks
            .iter()
            .map(|(&block, demand)| (demand.count, block))
            .collect();
        if let Some(surplus) = counts.len().checked_sub(MAX_BLOCKS as usize / 2) {
            let (least, ..) = counts.select_nth_unstable_by(surplus, |a, b| a.0.total_cmp(&b.0));
            least
                .iter()
                .for_each(|(_, block)| _ = self.blocks.remove(block));
        }
    }

    pub fn expected(&self) -> impl Iterator<Item = (&BlockInfo, f64)> {
        let counted: f64 = self.blocks.values().map(|demand| demand.count).sum();
        let factor = self.average.unwrap_or(0.0) * self.season.unwrap_or(1.0) / counted;
        let expected = self
            .blocks
            .values()
            .map(move |demand| (&demand.info, demand.count * factor));
        expected.filter(|&(_, requests)| requests >= NEGLIGIBLE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overlay::placement::testing::info;

    #[test]
    fn it_learns_a_daily_cycle_and_forgets_what_is_no_longer_asked_for() {
        let (day, slot, mut forecast) = (
            [10.0, 20.0, 40.0, 90.0],
            DAY_SECONDS / 4.0,
            Forecast::default(),
        );
        forecast.count(&info(2, 0, 1), 1.0);
        for (number, requests) in day.into_iter().cycle().take(40).enumerate() {
            let expected: Vec<_> = forecast.expected().map(|(_, requests)| requests).collect();
            assert!(
                number < 32 || (expected.len() == 1 && (expected[0] / requests - 1.0).abs() < 0.05),
                "{expected:?}"
            );
            forecast.count(&info(1, 0, 1), requests);
            forecast.close_slot(slot, slot);
        }
    }
}
