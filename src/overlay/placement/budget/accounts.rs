//! The accounting server. It keeps the virtual queue, Q ← max(Q + spend − budget, 0), and chooses V.
//!
//! Nodes pin what saves more than Q/V seconds for each unit of money. So V only sets where Q comes to
//! rest: a small Q holds each slot to the budget, and a large one lets quiet hours pay for busy ones.
//! But Q gets there by overspending. So the automatic V lets the resting point rise with the accounts'
//! age, and puts that much into the queue as a reserve, which nobody has spent.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{GIB, SlotParams, SlotPlan};

/// The resting point is the budget of this share of the slots so far: at least one, and at most two days'.
const RESTING_SHARE: f64 = 0.1;
const MOST_RESTING: Duration = Duration::from_secs(48 * 3600);
const BANDS_AN_OCTAVE: f64 = 8.0;

/// What outlasts a manager.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BudgetState {
    pub queue: f64,
    /// The part of the queue that the automatic V has put there.
    reserve: f64,
    pub v: f64,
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
        (self.queue, self.reserve) = ((self.queue + reserve - self.reserve).max(0.0), reserve);
    }
}

pub struct BudgetController {
    pub books: BudgetState,
    budget: Option<f64>,
    is_v_automatic: bool,
    slot: Duration,
    /// What nodes have lately wished to spend, by the band of the seconds that a unit of it would save.
    wishes: BTreeMap<i32, f64>,
    slots_seen: f64,
}

pub(super) fn band(ratio: f64) -> i32 {
    (ratio.log2() * BANDS_AN_OCTAVE).floor() as i32
}

impl BudgetController {
    /// Without a budget, nodes pin all that saves time and fits.
    pub fn new(books: BudgetState, budget: Option<f64>, v: Option<f64>, slot: Duration) -> Self {
        let mut books = BudgetState {
            v: v.unwrap_or(books.v),
            ..books
        };
        match (budget, v) {
            (None, _) => (books.queue, books.reserve) = (0.0, 0.0),
            (Some(_), Some(_)) => books.set_reserve(0.0),
            (Some(_), None) => {}
        }
        Self {
            books,
            budget,
            is_v_automatic: v.is_none(),
            slot,
            wishes: BTreeMap::new(),
            slots_seen: 0.0,
        }
    }

    pub fn terms(&self, price: f64) -> SlotParams {
        SlotParams {
            queue: self.books.queue,
            v: self.books.v,
            price,
            slot_seconds: self.slot.as_secs_f64(),
        }
    }

    /// Charges each node's pledge at its price, and returns the sum.
    pub fn close_slot(&mut self, pledges: &[(f64, SlotPlan)]) -> f64 {
        let spend = pledges.iter().fold(0.0, |sum, (price, slot_plan)| {
            sum + price * slot_plan.bytes as f64 / GIB
        });
        self.books.slots += 1;
        self.books.spend += spend;
        if let Some(budget) = self.budget {
            self.books.queue = (self.books.queue + spend - budget).max(0.0);
            if self.is_v_automatic {
                self.tune(pledges, budget);
            }
        }
        spend
    }

    fn tune(&mut self, pledges: &[(f64, SlotPlan)], budget: f64) {
        let resting = (RESTING_SHARE * self.books.slots as f64)
            .clamp(1.0, MOST_RESTING.div_duration_f64(self.slot));
        self.books.set_reserve(resting * budget);
        // Averaged over longer than Q takes to move, or V would undo the sharing between hours.
        self.slots_seen = (self.slots_seen + 1.0).min(4.0 * resting);
        let weight = self.slots_seen.recip();
        self.wishes
            .values_mut()
            .for_each(|cost| *cost *= 1.0 - weight);
        self.wishes.retain(|_, cost| *cost > budget * 1e-9);
        for (price, slot_plan) in pledges.iter().filter(|(price, _)| *price > 0.0) {
            for &(density, bytes) in &slot_plan.wishes {
                *self.wishes.entry(band(density / price)).or_default() +=
                    weight * price * bytes as f64 / GIB;
            }
        }
        let (mut left, mut marginal) = (budget, None);
        for (&band, cost) in self.wishes.iter().rev() {
            (left, marginal) = (left - cost, Some(band));
            if left <= 0.0 {
                break;
            }
        }
        let v = marginal
            .map(|band| resting * budget / ((f64::from(band) + 0.5) / BANDS_AN_OCTAVE).exp2());
        self.books.v = v.filter(|v| v.is_normal()).unwrap_or(self.books.v);
    }
}
