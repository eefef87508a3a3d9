//! What the manager and a node exchange at the start of each slot.

use serde::{Deserialize, Serialize};

use super::knapsack::{GreedyOrder, Item};

/// Prices are for this many bytes.
pub const GIB: f64 = (1u64 << 30) as f64;
/// The resolution of a demand curve: its steps for each doubling of the saving.
pub(super) const BANDS_PER_OCTAVE: f64 = 8.0;

/// The parameters that the manager sends a node at the start of a slot.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SlotParams {
    /// The virtual queue Q, which grows while the cluster spends more than its budget.
    pub queue: f64,
    /// V, the weight of viewers' waiting against spend.
    pub v: f64,
    /// The price of pinning one GiB on this node for one slot.
    pub price: f64,
    pub slot_seconds: f64,
}

impl SlotParams {
    /// The value of pinning a block. `saving` is the waiting that the block would spare viewers in
    /// one slot, in seconds.
    pub fn value(&self, saving: f64, size: u64) -> f64 {
        self.v * saving - self.queue * self.price * size as f64 / GIB
    }
}

/// A node's response to [`SlotParams`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SlotPlan {
    /// The bytes that the node pins for this slot.
    pub bytes: u64,
    /// The node's demand curve, which is what it would pin at no cost. Each step has the seconds
    /// that a GiB would save, and the bytes that save about that much.
    #[serde(rename = "wishes")]
    pub(super) demand: Vec<(f64, u64)>,
}

impl SlotPlan {
    /// `savings` has an item for each candidate block, whose value is the waiting that it would
    /// spare.
    pub fn new(bytes: u64, savings: &[Item], capacity: u64) -> Self {
        let mut demand: Vec<(f64, u64)> = Vec::new();
        for index in GreedyOrder::Density.fill(savings, capacity) {
            let item = savings[index];
            let density = item.value * GIB / item.size as f64;
            match demand.last_mut() {
                Some((first, bytes)) if band(*first) == band(density) => *bytes += item.size,
                _ => demand.push((density, item.size)),
            }
        }
        Self { bytes, demand }
    }
}

/// The logarithmic bucket that a ratio falls in.
pub(super) fn band(ratio: f64) -> i32 {
    (ratio.log2() * BANDS_PER_OCTAVE).floor() as i32
}
