//! Keeps the roster of the nodes that purges must reach, and stores it, so that the next leader knows
//! of a node that is cut off.

use std::sync::Arc;

use anyhow::Result;
use serde_json::{Value, json};

use super::leader_state::LeaderState;
use super::shared::Manager;
use crate::overlay::NodeName;
use crate::wire::{Heartbeat, Phase};

impl Manager {
    pub(super) fn add_to_roster(&self, heartbeat: &Heartbeat) {
        let mut roster = self.roster.lock();
        if heartbeat.phase == Phase::Gone {
            roster.left(heartbeat.member.instance);
        } else {
            let report = heartbeat.contact.unwrap_or_default();
            roster.heard(
                heartbeat.known_node(),
                report,
                heartbeat.progress.purges,
                self.started.elapsed(),
            );
        }
    }

    pub(super) fn tick_roster(&self) {
        for node in self.roster.lock().tick(self.started.elapsed()) {
            tracing::info!(
                "node {} has been silent for an hour, and purges no longer name it",
                node.name
            );
        }
    }

    /// Stores the roster if it has changed.
    pub(super) async fn save_roster(&self, leader: &LeaderState) -> Result<()> {
        if self.roster.lock().version() == leader.saved_roster.lock().version {
            return Ok(());
        }
        let _guard = leader.write_lock.lock().await;
        let (version, nodes) = {
            let roster = self.roster.lock();
            (roster.version(), roster.nodes())
        };
        // Another task may have stored it while this one waited.
        if version != leader.saved_roster.lock().version {
            self.state_store.save_roster(&nodes).await?;
            let mut saved = leader.saved_roster.lock();
            saved.version = version;
            saved.instances = nodes.iter().map(|node| node.instance).collect();
        }
        Ok(())
    }

    /// As [`Self::save_roster`], in a task that a client cannot cancel by disconnecting.
    pub(super) async fn save_roster_for_client(
        self: &Arc<Self>,
        leader: &Arc<LeaderState>,
    ) -> Result<()> {
        let manager = self.clone();
        let leader = leader.clone();
        tokio::spawn(async move { manager.save_roster(&leader).await }).await?
    }

    /// Forgets an absent node on the operator's word. Tells whether there was one of this name.
    pub(super) async fn dismiss(
        self: &Arc<Self>,
        leader: &Arc<LeaderState>,
        name: &NodeName,
    ) -> Result<bool> {
        if !self.roster.lock().dismiss(name, self.started.elapsed()) {
            return Ok(false);
        }
        tracing::info!("node {name} was dismissed, and purges no longer name it");
        self.save_roster_for_client(leader).await?;
        Ok(true)
    }

    /// The absent nodes as `/v1/topology` shows them.
    pub(super) fn describe_absent(&self) -> Vec<Value> {
        let roster = self.roster.lock();
        let mut absent: Vec<_> = roster.absent(self.started.elapsed()).collect();
        absent.sort_by_key(|(node, _)| &node.name);
        let mut described = Vec::new();
        for (node, silent) in absent {
            let seconds = silent.map(|silent| silent.as_secs());
            described.push(
                json!({"name": node.name, "peer_url": node.peer_url, "silent_seconds": seconds}),
            );
        }
        described
    }
}
