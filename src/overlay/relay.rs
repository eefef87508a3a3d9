//! The choice between fetching from a peer directly and along the tree.

use crate::config::Relay;

impl Relay {
    /// Whether to fetch along the tree and not directly. A round trip is `None` if it is unknown,
    /// or if that path is unavailable.
    pub fn uses_tree(self, direct_ms: Option<f64>, tree_ms: Option<f64>) -> bool {
        match self {
            // A relay also costs work, so a tie goes to the direct path.
            Self::Auto => {
                tree_ms.is_some_and(|tree| direct_ms.is_none_or(|direct| tree + 1.0 < direct))
            }
            Self::Tree => tree_ms.is_some(),
            Self::Direct => false,
        }
    }
}
