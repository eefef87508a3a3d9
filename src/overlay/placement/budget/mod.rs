//! The `budget` placement (ProCache). In each slot the manager sends out its virtual queue Q, and
//! each node pins the blocks that are worth the most:
//!
//! value = V · requests · size · (1/origin rate − 1/edge rate) − Q · price · size

mod controller;
mod forecast;
mod knapsack;
mod pinning;
mod slot;

pub use self::controller::{BudgetController, BudgetState};
pub use self::knapsack::{GreedyOrder, Item, best_of_both};
pub use self::pinning::Pinning;
pub use self::slot::{GIB, SlotParams, SlotPlan};
