//! Cluster membership, as learned from the nodes' heartbeats.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::overlay::{Epoch, Network, NodeName};
use crate::wire::{Heartbeat, Member, Phase};

/// A node that has sent no heartbeat for this long is removed from the cluster.
const REMOVE_AFTER: Duration = Duration::from_secs(4);
/// A node that has sent no heartbeat for this long gets no viewers, and another process may take
/// its name.
const SUSPECT_AFTER: Duration = Duration::from_millis(2500);
/// A manager that has not ticked for this long has stalled: a node's heartbeat may have timed out,
/// and the node may be serving without the manager knowing.
pub const STALL_THRESHOLD: Duration = Duration::from_millis(500);
/// How long after a start or a stall the member list may be incomplete. Every serving node sends a
/// heartbeat within this time: its heartbeat interval plus the longest pause that it ignores.
const GRACE_PERIOD: Duration = Duration::from_millis(1750);

/// The most nodes that one warning names.
const MAX_NAMED: usize = 5;

/// The error for a heartbeat whose name belongs to another live node.
#[derive(Debug, thiserror::Error)]
#[error("another node is reporting as {0}; give each its own --name")]
pub struct NameTaken(NodeName);

/// The live nodes, with the last heartbeat of each.
pub struct Members {
    nodes: BTreeMap<NodeName, LiveNode>,
    /// The nodes that have been logged as unreachable.
    known_unreachable: BTreeSet<NodeName>,
    last_tick: Instant,
    /// When the manager started, or last woke from a stall.
    awake_since: Instant,
}

/// A node's last heartbeat, and when it arrived.
struct LiveNode {
    heartbeat: Heartbeat,
    last_seen: Instant,
}

impl Members {
    pub fn new(now: Instant) -> Self {
        Self {
            nodes: BTreeMap::new(),
            known_unreachable: BTreeSet::new(),
            last_tick: now,
            awake_since: now,
        }
    }

    /// Records a heartbeat. Tells whether the tree should be revised at once, because a node has
    /// joined or left, or the set of working links has changed.
    pub fn handle_heartbeat(
        &mut self,
        mut heartbeat: Heartbeat,
        now: Instant,
    ) -> Result<bool, NameTaken> {
        let name = heartbeat.member.name.clone();
        let mut has_changed = true;
        match self.nodes.get(&name) {
            Some(known) if known.heartbeat.member.instance == heartbeat.member.instance => {
                let previous = &known.heartbeat;
                // A heartbeat and the response to a push may arrive out of order.
                heartbeat.progress.epoch = heartbeat.progress.epoch.max(previous.progress.epoch);
                has_changed = !previous.links.keys().eq(heartbeat.links.keys());
            }
            Some(known)
                if known.heartbeat.member.peer_url != heartbeat.member.peer_url
                    && now - known.last_seen < SUSPECT_AFTER =>
            {
                return Err(NameTaken(name));
            }
            _ if heartbeat.phase == Phase::Gone => return Ok(false),
            _ => tracing::info!("node {name} has joined"),
        }
        if heartbeat.phase == Phase::Gone {
            tracing::info!("node {name} has left");
            return Ok(self.nodes.remove(&name).is_some());
        }
        let node = LiveNode {
            heartbeat,
            last_seen: now,
        };
        self.nodes.insert(name, node);
        Ok(has_changed)
    }

    /// The epoch that a process has applied; `None` if it is no member.
    pub fn epoch_of(&self, name: &NodeName, instance: u64) -> Option<Epoch> {
        let heartbeat = self
            .get(name)
            .filter(|heartbeat| heartbeat.member.instance == instance)?;
        Some(heartbeat.progress.epoch)
    }

    /// Records the epoch that a node gave in its response to a push.
    pub fn record_epoch(&mut self, name: &NodeName, instance: u64, epoch: Epoch) {
        if let Some(LiveNode { heartbeat, .. }) = self.nodes.get_mut(name)
            && heartbeat.member.instance == instance
        {
            heartbeat.progress.epoch = epoch.max(heartbeat.progress.epoch);
        }
    }

    /// Each node whose peer port does not answer some of the others, with those others.
    pub fn unreachable(&self) -> BTreeMap<&NodeName, Vec<&NodeName>> {
        let mut unreachable = BTreeMap::<_, Vec<_>>::new();
        for (from, node) in &self.nodes {
            for to in &node.heartbeat.unreachable {
                // One that is not sending heartbeats either is about to be removed.
                if self
                    .nodes
                    .get(to)
                    .is_some_and(|other| other.last_seen + SUSPECT_AFTER / 2 > node.last_seen)
                {
                    unreachable.entry(to).or_default().push(from);
                }
            }
        }
        unreachable
    }

    /// What to tell an operator of a node that `others` cannot reach.
    pub fn describe_unreachable(&self, name: &NodeName, others: &[&NodeName]) -> String {
        let url = self
            .get(name)
            .map_or("", |heartbeat| &heartbeat.member.peer_url);
        let named: Vec<_> = others
            .iter()
            .take(MAX_NAMED)
            .map(ToString::to_string)
            .collect();
        let more = if others.len() > MAX_NAMED {
            " and others"
        } else {
            ""
        };
        format!(
            "its peer port, {url}, cannot be reached from {}{more}; check the firewall and --peer-advertise",
            named.join(", ")
        )
    }

    fn warn_of_unreachable(&mut self) {
        let unreachable = self.unreachable();
        for (&name, others) in &unreachable {
            if !self.known_unreachable.contains(name) {
                tracing::warn!("node {name}: {}", self.describe_unreachable(name, others));
            }
        }
        self.known_unreachable = unreachable.into_keys().cloned().collect();
    }

    /// Removes the nodes whose heartbeats have stopped, unless it was the manager that stalled.
    pub fn tick(&mut self, now: Instant) {
        if self.has_stalled(now) {
            self.awake_since = now;
            for node in self.nodes.values_mut() {
                node.last_seen = now;
            }
        }
        self.last_tick = now;
        for (name, _) in self
            .nodes
            .extract_if(.., |_, node| now - node.last_seen >= REMOVE_AFTER)
        {
            tracing::warn!("node {name} has stopped sending heartbeats, and is out of the tree");
        }
        self.warn_of_unreachable();
    }

    fn has_stalled(&self, now: Instant) -> bool {
        now - self.last_tick > STALL_THRESHOLD
    }

    /// The time until which a node may be serving viewers without being listed here.
    pub fn grace_period_end(&self, now: Instant) -> Instant {
        let start = if self.has_stalled(now) {
            now
        } else {
            self.awake_since
        };
        start + GRACE_PERIOD
    }

    pub fn get(&self, name: &NodeName) -> Option<&Heartbeat> {
        self.nodes.get(name).map(|node| &node.heartbeat)
    }

    /// The last heartbeat of each node, in name order.
    pub fn heartbeats(&self) -> impl Iterator<Item = &Heartbeat> {
        self.nodes.values().map(|node| &node.heartbeat)
    }

    /// The identity of each node, in name order.
    pub fn list(&self) -> Vec<Member> {
        self.heartbeats()
            .map(|heartbeat| heartbeat.member.clone())
            .collect()
    }

    /// The nodes that viewers may be sent to.
    pub fn ready(&self, now: Instant) -> impl Iterator<Item = &Heartbeat> {
        self.nodes
            .values()
            .filter(move |node| {
                node.heartbeat.phase == Phase::Ready && now - node.last_seen < SUSPECT_AFTER
            })
            .map(|node| &node.heartbeat)
    }

    /// The graph of the live nodes, with the links that work both ways. Queries and updates must
    /// cross a link of the tree in each direction.
    pub fn network(&self) -> Network {
        let mut network = Network::default();
        for (name, node) in &self.nodes {
            network.add_node(name);
            for (other, &measurement) in &node.heartbeat.links {
                if self
                    .get(other)
                    .is_some_and(|other| other.links.contains_key(name))
                {
                    network.add(name, other, measurement);
                }
            }
        }
        network
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_begins_a_grace_period_even_before_the_next_tick() {
        let start = Instant::now();
        let mut members = Members::new(start);
        let at = |ms| start + Duration::from_millis(ms);
        for tick in 1..=50 {
            members.tick(at(100 * tick));
        }
        assert_eq!(members.grace_period_end(at(5100)), start + GRACE_PERIOD);
        assert_eq!(members.grace_period_end(at(6000)), at(6000) + GRACE_PERIOD);
        members.tick(at(6000));
        assert_eq!(members.grace_period_end(at(6100)), at(6000) + GRACE_PERIOD);
    }
}
