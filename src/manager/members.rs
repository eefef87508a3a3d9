//! The nodes that are reporting, and the last that each said.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::overlay::{Network, NodeName};
use crate::wire::{Heartbeat, Member, Phase, Progress};

/// A node that has been silent this long has left.
const DEPARTURE: Duration = Duration::from_secs(4);
/// One that has been silent this long gets no viewers, and another process may take its name.
const SUSPICION: Duration = Duration::from_millis(2500);
/// A manager that has not ticked for this long may have let a node give up waiting for it.
pub const STALL: Duration = Duration::from_millis(500);
/// Every node that is serving reports within this time: its interval, and the longest pause that it overlooks.
const ROLL_CALL: Duration = Duration::from_millis(1750);

#[derive(Debug, thiserror::Error)]
#[error("another node is reporting as {0}; give each its own --name")]
pub struct NameTaken(NodeName);

pub struct Members {
    nodes: BTreeMap<NodeName, (Heartbeat, Instant)>,
    ticked: Instant,
    /// When the manager started, or last woke from a stall.
    awake_since: Instant,
}

impl Members {
    pub fn new(now: Instant) -> Self {
        Self {
            nodes: BTreeMap::new(),
            ticked: now,
            awake_since: now,
        }
    }

    /// Tells whether the report has news that should not wait: of a member, or of which links work.
    pub fn hear(&mut self, mut report: Heartbeat, now: Instant) -> Result<bool, NameTaken> {
        let name = report.member.name.clone();
        let mut is_news = true;
        match self.nodes.get(&name) {
            Some((known, _)) if known.member.instance == report.member.instance => {
                // Reports and the answers to pushes may overtake each other.
                report.progress.epoch = report.progress.epoch.max(known.progress.epoch);
                is_news = !known.links.keys().eq(report.links.keys());
            }
            Some((known, heard))
                if known.member.peer_url != report.member.peer_url && now - *heard < SUSPICION =>
            {
                return Err(NameTaken(name));
            }
            _ if report.phase == Phase::Gone => return Ok(false),
            _ => tracing::info!("node {name} has joined"),
        }
        if report.phase == Phase::Gone {
            tracing::info!("node {name} has left");
            return Ok(self.nodes.remove(&name).is_some());
        }
        self.nodes.insert(name, (report, now));
        Ok(is_news)
    }

    pub fn note_progress(&mut self, member: &Member, progress: Progress) {
        if let Some((report, _)) = self
            .nodes
            .get_mut(&member.name)
            .filter(|(report, _)| report.member == *member)
        {
            report.progress = Progress {
                epoch: progress.epoch.max(report.progress.epoch),
                ..progress
            };
        }
    }

    /// Drops the silent nodes, unless it is the manager that has not been running.
    pub fn tick(&mut self, now: Instant) {
        if self.has_stalled(now) {
            self.awake_since = now;
            self.nodes.values_mut().for_each(|(_, heard)| *heard = now);
        }
        self.ticked = now;
        for (name, _) in self
            .nodes
            .extract_if(.., |_, (_, heard)| now - *heard >= DEPARTURE)
        {
            tracing::warn!("node {name} has fallen silent, and is out of the tree");
        }
    }

    fn has_stalled(&self, now: Instant) -> bool {
        now - self.ticked > STALL
    }

    /// Until then, a node may be serving viewers and not be listed here.
    pub fn roll_call_ends(&self, now: Instant) -> Instant {
        (if self.has_stalled(now) {
            now
        } else {
            self.awake_since
        }) + ROLL_CALL
    }

    pub fn get(&self, name: &NodeName) -> Option<&Heartbeat> {
        self.nodes.get(name).map(|(report, _)| report)
    }

    /// In the order of their names.
    pub fn reports(&self) -> impl Iterator<Item = &Heartbeat> {
        self.nodes.values().map(|(report, _)| report)
    }

    /// The nodes that viewers may be sent to.
    pub fn ready(&self, now: Instant) -> impl Iterator<Item = &Heartbeat> {
        let ready = self.nodes.values().filter(move |(report, heard)| {
            report.phase == Phase::Ready && now - *heard < SUSPICION
        });
        ready.map(|(report, _)| report)
    }

    pub fn network(&self) -> Network {
        let mut network = Network::default();
        for (name, (report, _)) in &self.nodes {
            network.add_node(name);
            let links = report
                .links
                .iter()
                .filter(|(other, _)| self.nodes.contains_key(other));
            links.for_each(|(other, &measurement)| network.add(name, other, measurement));
        }
        network
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_begins_a_roll_call_even_before_the_next_tick() {
        let start = Instant::now();
        let (mut members, at) = (Members::new(start), |ms| start + Duration::from_millis(ms));
        (1..=50).for_each(|tick| members.tick(at(100 * tick)));
        assert_eq!(members.roll_call_ends(at(5100)), start + ROLL_CALL);
        assert_eq!(members.roll_call_ends(at(6000)), at(6000) + ROLL_CALL);
        members.tick(at(6000));
        assert_eq!(members.roll_call_ends(at(6100)), at(6000) + ROLL_CALL);
    }
}
