//! The leader's main loop: it wins the election, maintains the tree, and pushes updates to the
//! nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::Manager;
use super::accounting::BudgetStatus;
use super::groups::Groups;
use super::members::STALL_THRESHOLD;
use crate::http_cache::PurgeLog;
use crate::overlay::{Epoch, NodeName, Table, Tree};
use crate::wire::{Member, Progress, Update, View, route};

const TICK: Duration = Duration::from_millis(500);
/// Changes are collected for this long, so that nodes that start together cause few epochs.
const DEBOUNCE: Duration = Duration::from_millis(20);
const PUSH_TIMEOUT: Duration = Duration::from_secs(2);
/// A link stays in the tree unless another is better by this fraction and by `SLACK_MS`.
const MARGIN: f64 = 0.2;
const SLACK_MS: f64 = 2.0;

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
    paths: Arc<BTreeMap<NodeName, Paths>>,
}

/// A node's routing table, and its round-trip time along the tree to each destination.
pub type Paths = (Table, BTreeMap<NodeName, f64>);

impl LeaderState {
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

impl Manager {
    /// The leader's state; `None` unless this manager is the leader at this moment.
    pub(super) fn leader(&self) -> Option<Arc<LeaderState>> {
        let leader = self.leader.load_full()?;
        if self.state_store.is_leader() {
            Some(leader)
        } else {
            None
        }
    }

    /// Campaigns for leadership, leads until that fails, and campaigns again.
    pub(super) async fn run_leader(self: Arc<Self>) {
        tokio::spawn(self.clone().watch_members());
        loop {
            let stored = self.state_store.campaign().await;
            let published = ArcSwap::from_pointee(Published {
                epoch: stored.epoch,
                ..Published::default()
            });
            let leader = Arc::new(LeaderState {
                published,
                log: Mutex::new(stored.log),
                write_lock: tokio::sync::Mutex::new(()),
                budget_status: Mutex::new(None),
            });
            self.leader.store(Some(leader.clone()));
            let cause = tokio::select! {
                cause = self.state_store.hold_leadership() => cause,
                cause = self.maintain_tree(&leader) => cause,
                cause = self.run_budget(&leader, stored.budget) => cause,
            };
            tracing::warn!("no longer leading: {cause:#}");
            self.leader.store(None);
            self.state_store.resign().await;
            sleep(TICK).await;
        }
    }

    async fn watch_members(self: Arc<Self>) {
        loop {
            sleep(STALL_THRESHOLD / 4).await;
            self.members.lock().tick(Instant::now());
        }
    }

    pub(super) fn grace_period_end(&self) -> Instant {
        self.members.lock().grace_period_end(Instant::now())
    }

    /// Revises the tree on each tick and on each change of membership. Returns only if an epoch
    /// cannot be stored.
    async fn maintain_tree(self: &Arc<Self>, leader: &Arc<LeaderState>) -> anyhow::Error {
        loop {
            if let Err(cause) = self.revise_tree(leader).await {
                return cause;
            }
            let _ = timeout(TICK, self.members_changed.notified()).await;
            sleep(DEBOUNCE).await;
        }
    }

    /// Recomputes the tree and the groups. If either has changed, publishes a new epoch and pushes
    /// it to every node.
    async fn revise_tree(self: &Arc<Self>, leader: &Arc<LeaderState>) -> Result<()> {
        let old = leader.published();
        let (members, network, highest_epoch) = {
            let live = self.members.lock();
            let epochs = live.heartbeats().map(|heartbeat| heartbeat.progress.epoch);
            let highest_epoch = epochs.max().unwrap_or_default();
            (live.list(), live.network(), highest_epoch)
        };
        // Nodes that have routing tables from an earlier leader keep them until the grace period
        // ends, so that the first tree does not leave out nodes that have yet to send a heartbeat.
        if old.members.is_empty()
            && highest_epoch > Epoch(0)
            && Instant::now() < self.grace_period_end()
        {
            return Ok(());
        }
        let tree = old.tree.revised(&network, self.alpha, MARGIN, SLACK_MS);
        let is_same_tree =
            members == old.members && tree.has_shape_of(&old.tree) && highest_epoch <= old.epoch;
        let paths = if is_same_tree {
            old.paths.clone()
        } else {
            let paths = tree
                .paths()
                .map(|(name, table, rtt_ms)| (name.clone(), (table, rtt_ms)));
            Arc::new(paths.collect())
        };
        let groups = old
            .groups
            .revised(&self.members.lock(), &paths, self.placement.theta);
        if is_same_tree && groups.all == old.groups.all {
            leader.published.store(Arc::new(Published {
                epoch: old.epoch,
                members,
                tree,
                groups,
                paths,
            }));
            return Ok(());
        }
        // The new epoch must exceed every node's, even if the state store has been lost.
        let epoch = old.epoch.max(highest_epoch).next();
        let guard = leader.write_lock.lock().await;
        self.state_store.save_epoch(epoch).await?;
        drop(guard);
        tracing::info!(
            "epoch {}: {} nodes, {} links",
            epoch.0,
            members.len(),
            tree.links().len()
        );
        leader.published.store(Arc::new(Published {
            epoch,
            members: members.clone(),
            tree,
            groups,
            paths,
        }));
        if !is_same_tree {
            self.metrics.rebuilds.inc();
        }
        for member in members {
            let manager = self.clone();
            let leader = leader.clone();
            tokio::spawn(async move { manager.push(&leader, &member).await });
        }
        Ok(())
    }

    /// Brings a node up to date. Tells whether the node then has every purge.
    pub(super) async fn push(&self, leader: &LeaderState, member: &Member) -> bool {
        loop {
            let progress = self
                .members
                .lock()
                .get(&member.name)
                .map(|heartbeat| heartbeat.progress)
                .unwrap_or_default();
            if !self.state_store.is_leader() {
                return false;
            }
            let update = leader.update_for(member, progress);
            let pushed = self
                .rpc
                .call::<Progress>(&member.peer_url, route::UPDATE, &update, PUSH_TIMEOUT)
                .await;
            let Ok(applied) = pushed else {
                self.metrics.push_errors.inc();
                return false;
            };
            self.members.lock().record_progress(member, applied);
            if update.purges.is_last || applied.purges == progress.purges {
                return update.purges.is_last;
            }
        }
    }
}
