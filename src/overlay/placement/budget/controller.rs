//! The manager's side of the `budget` placement, which the paper calls the accounting server. It
//! keeps the virtual queue, Q ← max(Q + spend − budget, 0), and chooses V.
//!
//! Nodes pin what saves more than Q/V seconds for each unit of money. So V only sets where Q comes
//! to rest: a small Q holds each slot to the budget, and a large one lets quiet hours pay for busy
//! ones. But Q gets there by overspending. So the automatic V lets the resting point rise with the
//! number of slots so far, and adds that much to the queue as a reserve, which nobody has spent.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::slot::{BANDS_PER_OCTAVE, GIB, SlotParams, SlotPlan, band};

/// The resting point is the budget of this share of the slots so far: at least one, and at most two
/// days'.
const RESTING_SHARE: f64 = 0.1;
const MAX_RESTING: Duration = Duration::from_secs(48 * 3600);

/// The part of the budget's state that is saved, and so survives a change of leader.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BudgetState {
    /// The virtual queue Q.
    pub queue: f64,
    /// The part of the queue that the automatic V has put there.
    reserve: f64,
    pub v: f64,
    /// How many slots have been closed.
    pub slots: u64,
    /// The sum of the slots' spend.
    pub spend: f64,
}

impl Default for BudgetState {
    fn default() -> Self {
        Self {
            queue: 0.0,
            reserve: 0.0,
            v: 1.0,
            slots: 0,
            spend: 0.0,
        }
    }
}

impl BudgetState {
    fn set_reserve(&mut self, reserve: f64) {
        self.queue = (self.queue + reserve - self.reserve).max(0.0);
        self.reserve = reserve;
    }
}

/// The controller that holds the cluster's mean spend to its budget.
pub struct BudgetController {
    pub state: BudgetState,
    budget: Option<f64>,
    is_v_automatic: bool,
    slot: Duration,
    /// A moving average of what nodes would spend if pinning were free, by the [`band`] of the
    /// seconds that a unit of that spend would save.
    demand: BTreeMap<i32, f64>,
    /// How many slots `demand` is averaged over.
    slots_seen: f64,
}

impl BudgetController {
    /// Without a budget, nodes pin all that saves time and fits.
    pub fn new(books: BudgetState, budget: Option<f64>, v: Option<f64>, slot: Duration) -> Self {
        let mut books = BudgetState {
            v: v.unwrap_or(books.v),
            ..books
        };
        match (budget, v) {
            (None, _) => {
                books.queue = 0.0;
                books.reserve = 0.0;
            }
            (Some(_), Some(_)) => books.set_reserve(0.0),
            (Some(_), None) => {}
        }
        Self {
            state: books,
            budget,
            is_v_automatic: v.is_none(),
            slot,
            demand: BTreeMap::new(),
            slots_seen: 0.0,
        }
    }

    /// The parameters for a node whose memory has this price.
    pub fn slot_params(&self, price: f64) -> SlotParams {
        SlotParams {
            queue: self.state.queue,
            v: self.state.v,
            price,
            slot_seconds: self.slot.as_secs_f64(),
        }
    }

    /// Charges each node's plan at that node's price, and returns the sum.
    pub fn close_slot(&mut self, plans: &[(f64, SlotPlan)]) -> f64 {
        let spend = plans.iter().fold(0.0, |sum, (price, plan)| {
            sum + price * plan.bytes as f64 / GIB
        });
        self.state.slots += 1;
        self.state.spend += spend;
        if let Some(budget) = self.budget {
            self.state.queue = (self.state.queue + spend - budget).max(0.0);
            if self.is_v_automatic {
                self.tune_v(plans, budget);
            }
        }
        spend
    }

    /// Chooses V so that, with Q at its resting point, the nodes' demand just uses up the budget.
    fn tune_v(&mut self, plans: &[(f64, SlotPlan)], budget: f64) {
        let resting_slots = (RESTING_SHARE * self.state.slots as f64)
            .clamp(1.0, MAX_RESTING.div_duration_f64(self.slot));
        self.state.set_reserve(resting_slots * budget);
        // Averaged over longer than Q takes to move, or V would undo the sharing between hours.
        self.slots_seen = (self.slots_seen + 1.0).min(4.0 * resting_slots);
        let weight = self.slots_seen.recip();
        for cost in self.demand.values_mut() {
            *cost *= 1.0 - weight;
        }
        self.demand.retain(|_, cost| *cost > budget * 1e-9);
        for (price, plan) in plans.iter().filter(|(price, _)| *price > 0.0) {
            for &(density, bytes) in &plan.demand {
                *self.demand.entry(band(density / price)).or_default() +=
                    weight * price * bytes as f64 / GIB;
            }
        }
        // The marginal band is where the budget runs out, if the best demand is met first.
        let mut budget_left = budget;
        let mut marginal_band = None;
        for (&band, cost) in self.demand.iter().rev() {
            budget_left -= cost;
            marginal_band = Some(band);
            if budget_left <= 0.0 {
                break;
            }
        }
        if let Some(band) = marginal_band {
            let marginal_saving = ((f64::from(band) + 0.5) / BANDS_PER_OCTAVE).exp2();
            let v = resting_slots * budget / marginal_saving;
            if v.is_normal() {
                self.state.v = v;
            }
        }
    }
}
