//! The leader's main loop: it wins the election, maintains the tree, and pushes updates to the
//! nodes.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, sleep, timeout};

use super::leader_state::{LeaderState, Published};
use super::members::STALL_THRESHOLD;
use super::shared::Manager;
use crate::overlay::{Epoch, NodeName};
use crate::support::spawn;
use crate::wire::{Progress, route};

const TICK: Duration = Duration::from_millis(500);
/// Changes are collected for this long, so that nodes that start together cause few epochs.
const DEBOUNCE: Duration = Duration::from_millis(20);
const PUSH_TIMEOUT: Duration = Duration::from_secs(2);
/// A link stays in the tree unless another is better by this fraction and by `SLACK_MS`.
const MARGIN: f64 = 0.2;
const SLACK_MS: f64 = 2.0;

impl Manager {
    /// Campaigns for leadership, leads until that fails, and campaigns again.
    pub(super) async fn run_leader(self: Arc<Self>) {
        spawn(self.clone().watch_members());
        loop {
            let stored = self.state_store.campaign().await;
            self.roster
                .lock()
                .load(stored.roster, self.started.elapsed());
            let leader = Arc::new(LeaderState::new(stored.epoch, stored.log));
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
            self.tick_roster();
        }
    }

    /// Revises the tree on each tick and on each change of membership. Returns only if an epoch
    /// or the roster cannot be stored.
    async fn maintain_tree(self: &Arc<Self>, leader: &Arc<LeaderState>) -> anyhow::Error {
        loop {
            if let Err(cause) = self.revise_tree(leader).await {
                return cause;
            }
            if let Err(cause) = self.save_roster(leader).await {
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
            leader.publish(Published {
                epoch: old.epoch,
                members,
                tree,
                groups,
                paths,
            });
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
        leader.publish(Published {
            epoch,
            members: members.clone(),
            tree,
            groups,
            paths,
        });
        if !is_same_tree {
            self.metrics.rebuilds.inc();
        }
        for member in members {
            let manager = self.clone();
            let leader = leader.clone();
            spawn(async move {
                manager
                    .push(&leader, &member.name, member.instance, &member.peer_url)
                    .await
            });
        }
        Ok(())
    }

    /// Brings one process up to date, and records how far it has got.
    pub(super) async fn push(
        &self,
        leader: &LeaderState,
        name: &NodeName,
        instance: u64,
        peer_url: &str,
    ) {
        while self.state_store.is_leader() {
            let epoch = self.members.lock().epoch_of(name, instance);
            let purges = self.roster.lock().purges_of(instance);
            let update = leader.update_for(name, epoch, purges);
            let pushed = self
                .rpc
                .call::<Progress>(peer_url, route::UPDATE, &update, PUSH_TIMEOUT)
                .await;
            // Another process may have taken over the address.
            let Some(applied) = pushed
                .ok()
                .filter(|applied| applied.instance.is_none_or(|it| it == instance))
            else {
                return self.metrics.push_errors.inc();
            };
            self.members
                .lock()
                .record_epoch(name, instance, applied.epoch);
            self.roster.lock().pushed(instance, applied.purges);
            if update.purges.is_last || applied.purges == purges {
                return;
            }
        }
    }
}
