//! A node's forecast of the requests for each block in the next slot. It is the block's share of
//! past requests, times a moving average of the requests in a slot, times a seasonal factor: how
//! far that average was off at this time on earlier days.
//!
//! Shares are averaged over a number of requests rather than of slots. Otherwise a quiet node, or
//! one with short slots, would pin whatever happened to be requested last.

use std::collections::{BTreeMap, VecDeque};

use crate::overlay::placement::block::{Block, BlockInfo};
use crate::overlay::placement::inventory::MAX_BLOCKS;

/// The weight of the last slot in the average, and the most that it has in the shares.
const SMOOTHING: f64 = 0.2;
const MIN_SMOOTHING: f64 = 0.01;
/// Shares are averaged over about this many requests for each known block.
const REQUESTS_PER_BLOCK: f64 = 5.0;
/// A block is forgotten when its decayed count is under this.
const MIN_COUNT: f64 = 0.05;
/// A block is not pinned if fewer requests than this are expected for it in a slot.
const NEGLIGIBLE: f64 = 0.005;
const DAY_SECONDS: f64 = 86_400.0;
/// With more slots than this in a day, the average follows the daily cycle by itself.
const MAX_SEASONS: f64 = 288.0;

/// The request history from which a node predicts the next slot.
#[derive(Default)]
pub struct Forecast {
    blocks: BTreeMap<Block, BlockDemand>,
    /// The moving average of all requests in a slot.
    average: Option<f64>,
    /// The seasonal factor of each slot of the last day, oldest first: the slot's requests over the
    /// average before it.
    seasons: VecDeque<f64>,
    /// The seasonal factor of the coming slot.
    season: Option<f64>,
}

/// The requests for one block.
struct BlockDemand {
    info: BlockInfo,
    /// The requests in this slot. A read of part of the block counts as a fraction.
    requests: f64,
    /// The requests in earlier slots, decayed.
    count: f64,
}

impl Forecast {
    pub fn count(&mut self, info: &BlockInfo, requests: f64) {
        if self.blocks.len() < MAX_BLOCKS as usize || self.blocks.contains_key(&info.block) {
            let demand = self.blocks.entry(info.block).or_insert(BlockDemand {
                info: *info,
                requests: 0.0,
                count: 0.0,
            });
            demand.info = *info;
            demand.requests += requests;
        }
    }

    pub fn info(&self, block: Block) -> Option<&BlockInfo> {
        self.blocks.get(&block).map(|demand| &demand.info)
    }

    pub(super) fn current_requests(&self) -> impl Iterator<Item = (&BlockInfo, f64)> {
        self.blocks
            .values()
            .map(|demand| (&demand.info, demand.requests))
    }

    /// Folds this slot's requests into the history. `elapsed_seconds` exceeds `slot_seconds` if the
    /// manager was unreachable.
    pub fn close_slot(&mut self, slot_seconds: f64, elapsed_seconds: f64) {
        let total: f64 = self.current_requests().map(|(_, requests)| requests).sum();
        let window = REQUESTS_PER_BLOCK * self.blocks.len().max(1) as f64;
        self.decay((total / window).clamp(MIN_SMOOTHING, SMOOTHING));

        let slots = (elapsed_seconds / slot_seconds).round().max(1.0);
        let per_slot = total / slots;
        let before = self.average.filter(|&average| average > NEGLIGIBLE);
        self.average =
            Some(before.map_or(per_slot, |before| before + SMOOTHING * (per_slot - before)));

        let slots_per_day = (DAY_SECONDS / slot_seconds).round();
        if slots > 1.0 || slots_per_day > MAX_SEASONS {
            self.seasons.clear();
        }
        let today = before.map_or(1.0, |before| (per_slot / before).clamp(0.1, 10.0));
        self.seasons
            .push_back(self.season.map_or(today, |earlier| earlier.midpoint(today)));
        self.season = if self.seasons.len() as f64 >= slots_per_day {
            self.seasons.pop_front()
        } else {
            None
        };
    }

    fn decay(&mut self, by: f64) {
        self.blocks.retain(|_, demand| {
            demand.count = demand.count * (1.0 - by) + std::mem::take(&mut demand.requests);
            demand.count >= MIN_COUNT
        });
        // Half the table stays free for new blocks.
        let mut counts: Vec<_> = self
            .blocks
            .iter()
            .map(|(&block, demand)| (demand.count, block))
            .collect();
        if let Some(surplus) = counts.len().checked_sub(MAX_BLOCKS as usize / 2) {
            let (least, ..) = counts.select_nth_unstable_by(surplus, |a, b| a.0.total_cmp(&b.0));
            for (_, block) in least {
                self.blocks.remove(block);
            }
        }
    }

    /// Each block with the requests that are expected for it in the next slot, unless those are
    /// negligible.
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
    fn it_learns_a_daily_cycle_and_forgets_what_is_no_longer_requested() {
        let day = [10.0, 20.0, 40.0, 90.0];
        let slot = DAY_SECONDS / 4.0;
        let mut forecast = Forecast::default();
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
