//! `budget`: ProCache. In each slot the manager sends out its virtual queue Q, and each node pins the
//! blocks that are worth the most:
//!
//! value = V · requests · size · (1/origin rate − 1/edge rate) − Q · price · size

mod accounts;
mod forecast;
mod knapsack;

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::accounts::{BudgetController, BudgetState};
use self::forecast::Forecast;
pub use self::knapsack::{GreedyOrder, Item, best_of_both};
use super::{
    Block, BlockAccess, BlockInfo, Decision, Inventory, Kind, OriginId, PlacementStrategy,
};

/// Prices are for this many bytes.
pub const GIB: f64 = (1u64 << 30) as f64;

/// What a node is told at the start of a slot.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SlotParams {
    pub queue: f64,
    pub v: f64,
    pub price: f64,
    pub slot_seconds: f64,
}

impl SlotParams {
    /// `saving` is the waiting that a block would spare viewers in one slot, in seconds.
    pub fn value(&self, saving: f64, size: u64) -> f64 {
        self.v * saving - self.queue * self.price * size as f64 / GIB
    }
}

/// A node's answer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SlotPlan {
    /// What it pins for this slot.
    pub bytes: u64,
    /// What it would pin if that were free: bytes, by the seconds that a GiB of them would save.
    wishes: Vec<(f64, u64)>,
}

impl SlotPlan {
    /// The value of each of `savings` is the waiting that it would spare.
    pub fn new(bytes: u64, savings: &[Item], capacity: u64) -> Self {
        let mut wishes: Vec<(f64, u64)> = Vec::new();
        for item in GreedyOrder::Density
            .fill(savings, capacity)
            .into_iter()
            .map(|at| savings[at])
        {
            let density = item.value * GIB / item.size as f64;
            match wishes
                .last_mut()
                .filter(|(first, _)| accounts::band(*first) == accounts::band(density))
            {
                Some((_, bytes)) => *bytes += item.size,
                None => wishes.push((density, item.size)),
            }
        }
        Self { bytes, wishes }
    }
}

/// One node's part.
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

    /// Ends a slot and chooses the set for the next. `gain` gives the seconds that a byte from an
    /// origin takes longer than one from this node.
    pub fn plan(
        &mut self,
        terms: &SlotParams,
        gain: impl Fn(OriginId) -> f64,
        now: Duration,
    ) -> SlotPlan {
        let saving =
            |info: &BlockInfo, requests: f64| requests * info.size as f64 * gain(info.origin);
        let served = self
            .forecast
            .asked()
            .filter(|(info, _)| self.inventory.has(info.block));
        self.seconds_saved += served
            .map(|(info, requests)| saving(info, requests).max(0.0))
            .sum::<f64>();
        let elapsed = now - self.slot_began.replace(now).unwrap_or(now);
        self.forecast
            .close_slot(terms.slot_seconds, elapsed.as_secs_f64());

        let item = |info: &BlockInfo, requests| Item {
            value: saving(info, requests),
            size: self.inventory.weight_of(info.size),
        };
        let (blocks, savings): (Vec<_>, Vec<_>) = self
            .forecast
            .expected()
            .map(|(info, requests)| (info.block, item(info, requests)))
            .unzip();
        let values: Vec<_> = savings
            .iter()
            .map(|&it| Item {
                value: terms.value(it.value, it.size),
                ..it
            })
            .collect();
        let chosen = best_of_both(&values, self.inventory.capacity());
        let kept: BTreeSet<_> = chosen.iter().map(|&at| blocks[at]).collect();
        let unwanted: BTreeSet<_> = self
            .inventory
            .blocks()
            .filter(|block| !kept.contains(block))
            .collect();
        unwanted
            .into_iter()
            .for_each(|block| self.inventory.release(block));
        for at in chosen {
            self.inventory.take(blocks[at], Kind::Kept);
            self.inventory.set_weight(blocks[at], savings[at].size);
        }
        SlotPlan::new(self.inventory.used(), &savings, self.inventory.capacity())
    }
}

impl PlacementStrategy for Pinning {
    fn inventory(&mut self) -> &mut Inventory {
        &mut self.inventory
    }

    fn view(&mut self, info: &BlockInfo, visit: BlockAccess, _: Duration) {
        self.forecast.count(info, visit.share);
    }

    fn place(&mut self, info: &BlockInfo, _: bool, _: Duration) -> Decision {
        if self.inventory.has(info.block) {
            Decision::Keep
        } else {
            Decision::Pass
        }
    }

    /// Its room is paid for, however much of it has arrived.
    fn set_size(&mut self, _: Block, _: u64) {}
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overlay::placement::testing::info;

    /// Three nodes with demand of 1:2:4 for the same titles, half of them on an origin that is ten
    /// times slower. Gives the mean spend, and what each node pins in the end from each origin.
    fn run(budget: f64, v: Option<f64>, slots: u32) -> (f64, Vec<[u64; 2]>) {
        let (slot, size) = (Duration::from_secs(1), 1 << 30);
        let of = |title: u64| BlockInfo {
            size,
            origin: OriginId(title % 2),
            ..info(title, 0, 1)
        };
        let mut nodes = [0; 3].map(|_| Pinning::new(Inventory::new("n".into(), 150 * size)));
        let (mut accounts, mut spend) = (
            BudgetController::new(BudgetState::default(), Some(budget), v, slot),
            0.0,
        );
        for number in 0..slots {
            let mut pledges = Vec::new();
            for (node, demand) in nodes.iter_mut().zip([100.0, 200.0, 400.0]) {
                (0..200).for_each(|title| {
                    node.forecast
                        .count(&of(title), demand / (title / 2 + 1) as f64)
                });
                pledges.push((
                    1.0,
                    node.plan(
                        &accounts.terms(1.0),
                        |origin| [1e-8, 1e-7][origin.0 as usize],
                        slot * number,
                    ),
                ));
            }
            spend += accounts.close_slot(&pledges) / f64::from(slots);
        }
        let pinned = |node: &Pinning, origin| {
            node.inventory
                .blocks()
                .filter(|it| it.title % 2 == origin)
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
