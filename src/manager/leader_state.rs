//! What the leader holds in memory: the published topology, the purge log and the budget's status.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use serde::Serialize;

use super::groups::{Groups, Paths};
use crate::http_cache::PurgeLog;
use crate::overlay::{Epoch, NodeName, Tree};
use crate::wire::{Member, Progress, Update, View};

/// The state that a manager has only while it is the leader.
pub struct LeaderState {
    published: ArcSwap<Published>,
    pub log: Mutex<PurgeLog>,
    /// Held while an epoch or a purge is written to the state store, so that the store's order
    /// matches the log's.
    pub write_lock: tokio::sync::Mutex<()>,
    /// `None` until a slot has ended, and while no node uses the `budget` placement.
    pub budget_status: Mutex<Option<BudgetStatus>>,
}

/// The cluster's topology as of one epoch.
#[derive(Default)]
pub struct Published {
    pub epoch: Epoch,
    pub members: Vec<Member>,
    pub tree: Tree,
    pub groups: Groups,
    pub paths: Arc<BTreeMap<NodeName, Paths>>,
}

/// A summary of the budget after a slot, as `/v1/topology` shows it. Amounts are per hour.
#[derive(Clone, Default, Serialize)]
pub struct BudgetStatus {
    pub limit: Option<f64>,
    pub spend: f64,
    pub mean_spend: f64,
    pub queue: f64,
    pub v: f64,
    pub slots: u64,
}

impl LeaderState {
    /// The state of a new leader, whose tree is still empty.
    pub fn new(epoch: Epoch, log: PurgeLog) -> Self {
        Self {
            published: ArcSwap::from_pointee(Published {
                epoch,
                ..Published::default()
            }),
            log: Mutex::new(log),
            write_lock: tokio::sync::Mutex::new(()),
            budget_status: Mutex::new(None),
        }
    }

    pub fn publish(&self, published: Published) {
        self.published.store(Arc::new(published));
    }

    pub fn published(&self) -> Arc<Published> {
        self.published.load_full()
    }

    /// The update that a node with this progress is missing.
    pub fn update_for(&self, member: &Member, progress: Progress) -> Update {
        let published = self.published();
        let view = match published.paths.get(&member.name) {
            Some((table, tree_rtt_ms)) if progress.epoch < published.epoch => Some(View {
                members: published.members.clone(),
                table: table.clone(),
                tree_rtt_ms: tree_rtt_ms.clone(),
                groups: published.groups.containing(&member.name),
            }),
            _ => None,
        };
        Update {
            to: member.name.clone(),
            epoch: published.epoch,
            view,
            purges: self.log.lock().tail(progress.purges),
        }
    }
}
