//! What both backends store.

use crate::http_cache::PurgeLog;
use crate::http_cache::cluster_purge::KnownNode;
use crate::overlay::Epoch;
use crate::overlay::placement::BudgetState;

/// The format version of the state directory, and of the keys in etcd.
pub const FORMAT: u32 = 1;

/// The state that a new leader reads from the store.
pub struct StoredState {
    pub epoch: Epoch,
    pub log: PurgeLog,
    pub budget: BudgetState,
    /// Empty in what release 0.1.0 stored.
    pub roster: Vec<KnownNode>,
}
