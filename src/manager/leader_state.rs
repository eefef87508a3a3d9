//! What the leader holds in memory: the published topology, the purge log and the budget's status.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use serde::Serialize;

use super::groups::{Groups, Paths};
use crate::http_cache::{Cursor, PurgeLog};
use crate::overlay::{Epoch, NodeName, Tree};
use crate::wire::{Member, Update, View};

/// The state that a manager has only while it is the leader.
pub struct LeaderState {
    published: ArcSwap<Published>,
    pub log: Mutex<PurgeLog>,
    /// Held while an epoch, a purge or the roster is written to the state store, so that the store's order
    /// matches the log's.
    pub write_lock: tokio::sync::Mutex<()>,
    pub saved_roster: Mutex<SavedRoster>,
    /// `None` until a slot has ended, and while no node uses the `budget` placement.
    pub budget_status: Mutex<Option<BudgetStatus>>,
}

/// What the state store has of the roster.
#[derive(Default)]
pub struct SavedRoster {
    pub version: u64,
    pub instances: BTreeSet<u64>,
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
            saved_roster: Mutex::default(),
            budget_status: Mutex::new(None),
        }
    }

    pub fn publish(&self, published: Published) {
        self.published.store(Arc::new(published));
    }

    pub fn published(&self) -> Arc<Published> {
        self.published.load_full()
    }

    /// The update that a node is missing. `epoch` is that of its view, or `None` if it is no member
    /// and is to get only purges.
    pub fn update_for(
        &self,
        name: &NodeName,
        epoch: Option<Epoch>,
        purges: Option<Cursor>,
    ) -> Update {
        let published = self.published();
        let view = match published.paths.get(name) {
            Some((table, tree_rtt_ms)) if epoch.is_some_and(|epoch| epoch < published.epoch) => {
                Some(View {
                    members: published.members.clone(),
                    table: table.clone(),
                    tree_rtt_ms: tree_rtt_ms.clone(),
                    groups: published.groups.containing(name),
                })
            }
            _ => None,
        };
        Update {
            to: name.clone(),
            epoch: published.epoch,
            view,
            purges: self.log.lock().tail(purges),
            conflict: None,
        }
    }
}
