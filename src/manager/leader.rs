//! What a manager does while it leads: it keeps the tree, stores purges, and pushes both to the nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use arc_swap::ArcSwap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{sleep, sleep_until, timeout, timeout_at};

use super::Manager;
use super::accounting::BudgetStatus;
use super::groups::Groups;
use super::members::STALL;
use crate::http_cache::{PurgeLog, Rule};
use crate::overlay::{Epoch, NodeName, Table, Tree};
use crate::wire::{Member, Problem, Progress, Purged, Update, View, route};

const TICK: Duration = Duration::from_millis(500);
/// News is gathered for this long, so that nodes which start together cost few epochs.
const GATHER: Duration = Duration::from_millis(20);
const PURGE_TIMEOUT: Duration = Duration::from_millis(2500);
/// A node that cannot take a push in this time has paused for long enough to catch up by itself.
const LAST_PUSH: Duration = Duration::from_millis(750);
const PUSH_TIMEOUT: Duration = Duration::from_secs(2);
/// A link stays in the tree unless another is better by this share, and by this many milliseconds.
const MARGIN: f64 = 0.2;
const SLACK_MS: f64 = 2.0;

pub struct LeaderState {
    published: ArcSwap<Published>,
    log: Mutex<PurgeLog>,
    /// Held while the ledger is written, which keeps it in the order of the log.
    writing: tokio::sync::Mutex<()>,
    pub statement: Mutex<Option<BudgetStatus>>,
}

#[derive(Default)]
pub struct Published {
    pub epoch: Epoch,
    pub members: Vec<Member>,
    pub tree: Tree,
    pub groups: Groups,
    paths: Arc<BTreeMap<NodeName, Paths>>,
}

/// A node's table, and its round trip along the tree to each destination.
pub type Paths = (Table, BTreeMap<NodeName, f64>);

impl LeaderState {
    pub fn published(&self) -> Arc<Published> {
        self.published.load_full()
    }

    /// What a node lacks.
    pub fn update_for(&self, member: &Member, progress: Progress) -> Update {
        let published = self.published();
        let paths = published
            .paths
            .get(&member.name)
            .filter(|_| progress.epoch < published.epoch);
        let view = paths.cloned().map(|(table, tree_rtt_ms)| View {
            members: published.members.clone(),
            table,
            tree_rtt_ms,
            groups: published.groups.of(&member.name),
        });
        Update {
            to: member.name.clone(),
            epoch: published.epoch,
            view,
            purges: self.log.lock().tail(progress.purges),
        }
    }
}

impl Manager {
    /// `None` unless this manager leads at this moment.
    pub(super) fn leader(&self) -> Option<Arc<LeaderState>> {
        self.leader.load_full().filter(|_| self.state_store.leads())
    }

    pub(super) async fn run_leader(self: Arc<Self>) {
        tokio::spawn(self.clone().watch_members());
        loop {
            let (epoch, log, books) = self.state_store.campaign().await;
            let published = ArcSwap::from_pointee(Published {
                epoch,
                ..Published::default()
            });
            let leader = Arc::new(LeaderState {
                published,
                log: log.into(),
                writing: ().into(),
                statement: None.into(),
            });
            self.leader.store(Some(leader.clone()));
            let cause = tokio::select! {
                cause = self.state_store.hold() => cause,
                cause = self.keep_tree(&leader) => cause,
                cause = self.keep_accounts(&leader, books) => cause,
            };
            tracing::warn!("no longer leading: {cause:#}");
            self.leader.store(None);
            self.state_store.resign().await;
            sleep(TICK).await;
        }
    }

    async fn watch_members(self: Arc<Self>) {
        loop {
            sleep(STALL / 4).await;
            self.members.lock().tick(Instant::now());
        }
    }

    pub(super) fn roll_call_ends(&self) -> Instant {
        self.members.lock().roll_call_ends(Instant::now())
    }

    async fn keep_tree(self: &Arc<Self>, leader: &Arc<LeaderState>) -> anyhow::Error {
        loop {
            if let Err(cause) = self.revise_tree(leader).await {
                return cause;
            }
            let _ = timeout(TICK, self.stirred.notified()).await;
            sleep(GATHER).await;
        }
    }

    async fn revise_tree(self: &Arc<Self>, leader: &Arc<LeaderState>) -> Result<()> {
        let old = leader.published();
        let (network, members, highest) = {
            let live = self.members.lock();
            let members: Vec<_> = live.reports().map(|report| report.member.clone()).collect();
            (
                live.network(),
                members,
                live.reports()
                    .map(|report| report.progress.epoch)
                    .max()
                    .unwrap_or_default(),
            )
        };
        // Nodes with tables from before this manager started keep them until all have been heard.
        if old.members.is_empty() && highest > Epoch(0) && Instant::now() < self.roll_call_ends() {
            return Ok(());
        }
        let tree = old.tree.revised(&network, self.alpha, MARGIN, SLACK_MS);
        let is_same_tree =
            members == old.members && tree.has_shape_of(&old.tree) && highest <= old.epoch;
        let paths = match is_same_tree {
            true => old.paths.clone(),
            false => Arc::new(
                tree.paths()
                    .map(|(name, table, rtt_ms)| (name.clone(), (table, rtt_ms)))
                    .collect(),
            ),
        };
        let groups = old
            .groups
            .revised(&self.members.lock(), &paths, self.terms.theta);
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
        // Above what any node holds, even if the ledger has been lost.
        let epoch = old.epoch.max(highest).next();
        let writing = leader.writing.lock().await;
        self.state_store.save_epoch(epoch).await?;
        drop(writing);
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
        self.metrics.rebuilds.inc_by((!is_same_tree).into());
        for member in members {
            let (manager, leader) = (self.clone(), leader.clone());
            tokio::spawn(async move { manager.push(&leader, &member).await });
        }
        Ok(())
    }

    /// Brings a node up to date. Tells whether it has every purge.
    async fn push(&self, leader: &LeaderState, member: &Member) -> bool {
        loop {
            let progress = self
                .members
                .lock()
                .get(&member.name)
                .map(|report| report.progress)
                .unwrap_or_default();
            if !self.state_store.leads() {
                return false;
            }
            let update = leader.update_for(member, progress);
            let pushed = self
                .caller
                .call::<Progress>(&member.peer_url, route::UPDATE, &update, PUSH_TIMEOUT)
                .await;
            let Ok(taken) = pushed.inspect_err(|_| self.metrics.push_errors.inc()) else {
                return false;
            };
            self.members.lock().note_progress(member, taken);
            if update.purges.is_last || taken.purges == progress.purges {
                return update.purges.is_last;
            }
        }
    }

    /// Stores a purge, then pushes it to every live node for as long as the deadline allows.
    pub(super) async fn purge(
        self: &Arc<Self>,
        leader: Arc<LeaderState>,
        rule: Rule,
    ) -> Result<Purged, Problem> {
        let deadline = (Instant::now() + PURGE_TIMEOUT).into();
        // A task of its own, since a caller who hangs up must not leave the ledger and the log apart.
        let stored = tokio::spawn(self.clone().store(leader.clone(), rule));
        match timeout_at(deadline, stored).await {
            Ok(Ok(Ok(()))) => {}
            Ok(Ok(Err(cause))) => {
                return Err(Problem::unavailable(format_args!(
                    "the purge could not be stored: {cause:#}"
                )));
            }
            _ => {
                return Err(Problem::unavailable(
                    "the purge could not be stored in time; send it again",
                ));
            }
        }
        loop {
            let roll_call_ends = self.roll_call_ends();
            let purged = self
                .spread(
                    &leader,
                    roll_call_ends,
                    deadline.max((roll_call_ends + LAST_PUSH).into()),
                )
                .await;
            // If the manager stalled meanwhile, it cannot tell who is live or who was slow.
            if self.roll_call_ends() == roll_call_ends {
                return Ok(purged);
            }
        }
    }

    /// Pushes the log to the nodes that are listed now, and then to those that the roll call adds.
    async fn spread(
        &self,
        leader: &LeaderState,
        roll_call_ends: Instant,
        deadline: tokio::time::Instant,
    ) -> Purged {
        let mut outcomes = BTreeMap::new();
        for wait in [Instant::now(), roll_call_ends] {
            sleep_until(wait.into()).await;
            let members: Vec<_> = self
                .members
                .lock()
                .reports()
                .map(|report| report.member.clone())
                .collect();
            let pushes = members
                .iter()
                .filter(|member| !outcomes.contains_key(&member.name))
                .map(async |member| {
                    (
                        member.name.clone(),
                        timeout_at(deadline, self.push(leader, member))
                            .await
                            .unwrap_or(false),
                    )
                });
            let pushed = join_all(pushes.collect::<Vec<_>>()).await;
            outcomes.extend(pushed);
        }
        let names = |applied: bool| {
            outcomes
                .iter()
                .filter(|(_, it)| **it == applied)
                .map(|(name, _)| name.clone())
                .collect()
        };
        Purged {
            applied: names(true),
            pending: names(false),
        }
    }

    async fn store(self: Arc<Self>, leader: Arc<LeaderState>, rule: Rule) -> Result<()> {
        let _writing = leader.writing.lock().await;
        self.state_store
            .save_purge(rule, &leader.log, leader.published().epoch)
            .await?;
        leader.log.lock().push(rule);
        self.metrics.purges.inc();
        Ok(())
    }
}
