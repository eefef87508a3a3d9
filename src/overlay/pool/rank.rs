//! Weighted rendezvous hashing, which orders the nodes for each key.

use serde::{Deserialize, Serialize};

use crate::config::NodeName;
use crate::overlay::coordinator::name_hash;

/// A node's place in the order for one key. A request is forwarded only to a node of higher rank,
/// so it cannot go round in a circle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank(u64);

/// Gives one node's ranks. A node ranks highest for a share of keys in proportion to its capacity.
#[derive(Clone, Copy, Debug)]
pub struct Ranker {
    name_hash: u64,
    capacity: f64,
}

impl Ranker {
    pub fn new(name: &NodeName, capacity: u64) -> Self {
        Self {
            name_hash: name_hash(name.as_str().as_bytes(), 0),
            capacity: capacity.max(1) as f64,
        }
    }

    /// Every node and release must agree on this.
    pub fn rank(self, key: u64) -> Rank {
        let hash = name_hash(&[], key ^ self.name_hash);
        let uniform = ((hash >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        // The bits of positive floats are in the same order as their values.
        Rank((self.capacity / -uniform.ln()).to_bits())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_node_is_first_for_a_share_of_keys_that_follows_its_capacity() {
        let rankers =
            [("a", 1), ("b", 1), ("c", 6)].map(|(name, size)| Ranker::new(&name.into(), size));
        let mut firsts = [0_u32; 3];
        for key in 0..8000 {
            firsts[(0..3).max_by_key(|&node| rankers[node].rank(key)).unwrap()] += 1;
        }
        for (count, expected) in firsts.into_iter().zip([1000, 1000, 6000]) {
            assert!(count.abs_diff(expected) < 120, "{firsts:?}");
        }
    }
}
