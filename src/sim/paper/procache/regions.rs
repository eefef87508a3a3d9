//! How each scheme of the experiment chooses what the regions cache.

use std::time::Duration;

use super::demand::{EDGE_RATE, ORIGIN_RATES, REGIONS, delivery_seconds};
use crate::overlay::placement::{
    BlockInfo, BudgetController, BudgetState, GIB, GreedyOrder, Inventory, Item, OriginId, Pinning,
    PlacementStrategy, SlotParams, SlotPlan, best_of_both,
};

pub const SLOT: Duration = Duration::from_secs(3 * 3600);
/// The price of storage, which is the same in every region.
const PRICE: f64 = 1.0;

/// A way of spending the budget.
#[derive(Clone, Copy, PartialEq)]
pub enum Scheme {
    /// One budget over all regions and slots, and the better of the two greedy knapsacks.
    ProCache,
    /// ProCache as a node runs it, from a forecast of the requests.
    Forecast,
    /// Each region has an equal part of the budget.
    FixedRegion,
    /// Each slot has an equal part of the budget.
    FixedSlot,
    /// Values a title by the bytes requested, and not by the delay saved.
    Popularity,
    /// ProCache with only the knapsack that is greedy by value.
    ValueFirst,
    /// ProCache with only the knapsack that is greedy by value per byte.
    DensityFirst,
}

/// The caches of all regions under one scheme, with their budget controllers.
pub struct Regions {
    scheme: Scheme,
    /// The bytes that all regions together may hold, on average.
    budget: u64,
    /// The bytes that one region can hold.
    capacity: u64,
    /// One for each region if their budgets are fixed, or else one for all.
    controllers: Vec<BudgetController>,
    /// Each region's node. Only [`Scheme::Forecast`] uses them.
    nodes: Vec<Pinning>,
}

impl Regions {
    pub fn new(scheme: Scheme, budget: u64, capacity: u64) -> Self {
        let count = if scheme == Scheme::FixedRegion {
            REGIONS.len()
        } else {
            1
        };
        let budget_each = budget as f64 / GIB / count as f64;
        let controllers = (0..count)
            .map(|_| BudgetController::new(BudgetState::default(), Some(budget_each), None, SLOT))
            .collect();
        let nodes = REGIONS
            .map(|_| Pinning::new(Inventory::new("region".into(), capacity)))
            .into();
        Self {
            scheme,
            budget,
            capacity,
            controllers,
            nodes,
        }
    }

    /// Returns the indices of the titles that each region caches in a slot.
    pub fn choose(
        &mut self,
        titles: &[BlockInfo],
        requests: &[Vec<f64>; 3],
        slot: u32,
    ) -> Vec<Vec<usize>> {
        let savings: Vec<_> = requests
            .iter()
            .map(|requests| self.savings(titles, requests))
            .collect();
        if self.scheme == Scheme::FixedSlot {
            return self.share_one_slot(&savings);
        }
        let mut cached = Vec::new();
        let mut plans = Vec::new();
        for (region, savings) in savings.iter().enumerate() {
            let params = self.controllers[region % self.controllers.len()].slot_params(PRICE);
            let (chosen, plan) = if self.scheme == Scheme::Forecast {
                plan_by_forecast(
                    &mut self.nodes[region],
                    &params,
                    titles,
                    &requests[region],
                    slot,
                )
            } else {
                self.plan_by_knapsack(&params, savings)
            };
            cached.push(chosen);
            plans.push((PRICE, plan));
        }
        let plans_by_controller = plans.chunks(REGIONS.len() / self.controllers.len());
        for (controller, plans) in self.controllers.iter_mut().zip(plans_by_controller) {
            controller.close_slot(plans);
        }
        cached
    }

    /// What caching each title would save one region in a slot.
    fn savings(&self, titles: &[BlockInfo], requests: &[f64]) -> Vec<Item> {
        let item = |(title, requests): (&BlockInfo, &f64)| {
            let [from_origin, from_cache] = delivery_seconds(title);
            let per_request = if self.scheme == Scheme::Popularity {
                title.size as f64
            } else {
                from_origin - from_cache
            };
            Item {
                value: requests * per_request,
                size: title.size,
            }
        };
        titles.iter().zip(requests).map(item).collect()
    }

    /// Chooses one region's titles, knowing what each will save.
    fn plan_by_knapsack(&self, params: &SlotParams, savings: &[Item]) -> (Vec<usize>, SlotPlan) {
        let values: Vec<_> = savings
            .iter()
            .map(|&item| Item {
                value: params.value(item.value, item.size),
                ..item
            })
            .collect();
        let chosen = match self.scheme {
            Scheme::ValueFirst => GreedyOrder::Value.fill(&values, self.capacity),
            Scheme::DensityFirst | Scheme::Popularity => {
                GreedyOrder::Density.fill(&values, self.capacity)
            }
            _ => best_of_both(&values, self.capacity),
        };
        let bytes = chosen.iter().map(|&at| savings[at].size).sum();
        (chosen, SlotPlan::new(bytes, savings, self.capacity))
    }

    /// Solves one knapsack over what fits in each region, with the slot's budget as its capacity.
    fn share_one_slot(&self, savings: &[Vec<Item>]) -> Vec<Vec<usize>> {
        let mut candidates = Vec::new();
        let mut items = Vec::new();
        for (region, savings) in savings.iter().enumerate() {
            for at in best_of_both(savings, self.capacity) {
                candidates.push((region, at));
                items.push(savings[at]);
            }
        }
        let mut cached = vec![Vec::new(); REGIONS.len()];
        for chosen in best_of_both(&items, self.budget) {
            let (region, at) = candidates[chosen];
            cached[region].push(at);
        }
        cached
    }
}

/// Lets a node choose its titles from its forecast, and only then shows it the slot's requests.
fn plan_by_forecast(
    node: &mut Pinning,
    params: &SlotParams,
    titles: &[BlockInfo],
    requests: &[f64],
    slot: u32,
) -> (Vec<usize>, SlotPlan) {
    let seconds_saved_per_byte =
        |origin: OriginId| 8e-6 * (ORIGIN_RATES[origin.0 as usize].recip() - EDGE_RATE.recip());
    let plan = node.plan(params, seconds_saved_per_byte, SLOT * slot);
    node.inventory().actions.clear();
    let chosen = (0..titles.len())
        .filter(|&at| node.inventory().has(titles[at].block))
        .collect();
    for (title, &requests) in titles.iter().zip(requests) {
        node.forecast.count(title, requests);
    }
    (chosen, plan)
}
