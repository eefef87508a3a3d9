//! A node's side of the `budget` placement: the choice of blocks to pin in each slot.

use std::collections::BTreeSet;
use std::time::Duration;

use super::forecast::Forecast;
use super::knapsack::{Item, best_of_both};
use super::slot::{SlotParams, SlotPlan};
use crate::overlay::placement::block::{Block, BlockAccess, BlockInfo, OriginId};
use crate::overlay::placement::directory::Kind;
use crate::overlay::placement::inventory::Inventory;
use crate::overlay::placement::strategy::{Decision, PlacementStrategy};

/// One node's strategy under the `budget` placement.
pub struct Pinning {
    inventory: Inventory,
    pub forecast: Forecast,
    slot_began: Option<Duration>,
    /// The waiting that pinned blocks have spared viewers, by the measured rates.
    pub seconds_saved: f64,
}

impl Pinning {
    pub fn new(inventory: Inventory) -> Self {
        Self {
            inventory,
            forecast: Forecast::default(),
            slot_began: None,
            seconds_saved: 0.0,
        }
    }

    /// Ends a slot and chooses the blocks to pin in the next. `gain` gives the extra seconds that a
    /// byte takes from an origin, compared with one from this node.
    pub fn plan(
        &mut self,
        params: &SlotParams,
        gain: impl Fn(OriginId) -> f64,
        now: Duration,
    ) -> SlotPlan {
        let saving =
            |info: &BlockInfo, requests: f64| requests * info.size as f64 * gain(info.origin);
        let served = self
            .forecast
            .current_requests()
            .filter(|(info, _)| self.inventory.has(info.block));
        self.seconds_saved += served
            .map(|(info, requests)| saving(info, requests).max(0.0))
            .sum::<f64>();
        let elapsed = now - self.slot_began.replace(now).unwrap_or(now);
        self.forecast
            .close_slot(params.slot_seconds, elapsed.as_secs_f64());

        let item = |info: &BlockInfo, requests| Item {
            value: saving(info, requests),
            size: self.inventory.weight_for_size(info.size),
        };
        let (blocks, savings): (Vec<_>, Vec<_>) = self
            .forecast
            .expected()
            .map(|(info, requests)| (info.block, item(info, requests)))
            .unzip();
        let values: Vec<_> = savings
            .iter()
            .map(|saving| Item {
                value: params.value(saving.value, saving.size),
                size: saving.size,
            })
            .collect();
        let chosen = best_of_both(&values, self.inventory.capacity());
        let kept: BTreeSet<_> = chosen.iter().map(|&index| blocks[index]).collect();
        let unwanted: BTreeSet<_> = self
            .inventory
            .blocks()
            .filter(|block| !kept.contains(block))
            .collect();
        for block in unwanted {
            self.inventory.release(block);
        }
        for index in chosen {
            self.inventory.hold(blocks[index], Kind::Kept);
            self.inventory
                .set_weight(blocks[index], savings[index].size);
        }
        SlotPlan::new(self.inventory.used(), &savings, self.inventory.capacity())
    }
}

impl PlacementStrategy for Pinning {
    fn inventory(&mut self) -> &mut Inventory {
        &mut self.inventory
    }

    fn record_access(&mut self, info: &BlockInfo, access: BlockAccess, _: Duration) {
        self.forecast.count(info, access.share);
    }

    fn place(&mut self, info: &BlockInfo, _: bool, _: Duration) -> Decision {
        if self.inventory.has(info.block) {
            Decision::Keep
        } else {
            Decision::Pass
        }
    }

    /// A pinned block's whole size is paid for, however much of it has arrived.
    fn set_size(&mut self, _: Block, _: u64) {}
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overlay::placement::budget::controller::{BudgetController, BudgetState};
    use crate::overlay::placement::testing::info;

    /// Three nodes with demand of 1:2:4 for the same titles, half of them on an origin that is ten
    /// times slower. Gives the mean spend, and what each node pins in the end from each origin.
    fn run(budget: f64, v: Option<f64>, slots: u32) -> (f64, Vec<[u64; 2]>) {
        let slot = Duration::from_secs(1);
        let size = 1 << 30;
        let of = |title: u64| BlockInfo {
            size,
            origin: OriginId(title % 2),
            ..info(title, 0, 1)
        };
        let mut nodes = [0; 3].map(|_| Pinning::new(Inventory::new("n".into(), 150 * size)));
        let mut controller = BudgetController::new(BudgetState::default(), Some(budget), v, slot);
        let mut spend = 0.0;
        for number in 0..slots {
            let mut plans = Vec::new();
            for (node, demand) in nodes.iter_mut().zip([100.0, 200.0, 400.0]) {
                for title in 0..200 {
                    node.forecast
                        .count(&of(title), demand / (title / 2 + 1) as f64);
                }
                let gain = |origin: OriginId| [1e-8, 1e-7][origin.0 as usize];
                let plan = node.plan(&controller.slot_params(1.0), gain, slot * number);
                plans.push((1.0, plan));
            }
            spend += controller.close_slot(&plans) / f64::from(slots);
        }
        let pinned = |node: &Pinning, origin| {
            node.inventory
                .blocks()
                .filter(|block| block.title % 2 == origin)
                .count() as u64
        };
        (
            spend,
            nodes
                .iter()
                .map(|node| [pinned(node, 0), pinned(node, 1)])
                .collect(),
        )
    }

    #[test]
    fn spend_meets_the_budget_and_goes_to_busy_nodes_and_slow_origins() {
        for budget in [20.0, 60.0, 150.0] {
            let (spend, pinned) = run(budget, None, 60);
            assert!((spend / budget - 1.0).abs() < 0.05, "{spend} of {budget}");
            assert!(
                pinned.iter().all(|[quick, slow]| quick < slow),
                "{pinned:?}"
            );
            assert!(pinned.is_sorted_by(|a, b| a[1] < b[1]), "{pinned:?}");
        }
    }

    #[test]
    fn a_larger_v_holds_the_budget_more_loosely() {
        let [tight, loose] = [0.01, 10.0].map(|v| run(60.0, Some(v), 60).0);
        assert!(tight < 63.0 && loose > 90.0, "{tight} {loose}");
    }
}
