//! The nodes that are reporting, and the last that each said.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::overlay::{Network, NodeName};
use crate::wire::{Member, Phase, Progress, Report};

/// A node that has been silent this long has left.
const DEPARTURE: Duration = Duration::from_secs(4);
/// One that has been silent this long gets no viewers, and another process may take its name.
const SUSPICION: Duration = Duration::from_millis(2500);

#[derive(Debug, thiserror::Error)]
#[error("another node is reporting as {0}; give each its own --name")]
pub struct NameTaken(NodeName);

#[derive(Default)]
pub struct Roster(BTreeMap<NodeName, (Report, Instant)>);

impl Roster {
    /// Tells whether the report has news that should not wait: of a member, or of which links work.
    pub fn hear(&mut self, mut report: Report, now: Instant) -> Result<bool, NameTaken> {
        let name = report.member.name.clone();
        let mut is_news = true;
        match self.0.get(&name) {
            Some((known, _)) if known.member.instance == report.member.instance => {
                // Reports and the answers to pushes may overtake each other.
                report.progress.epoch = report.progress.epoch.max(known.progress.epoch);
                is_news = !known.links.keys().eq(report.links.keys());
            }
            Some((known, heard)) if known.member.peer_url != report.member.peer_url && now - *heard < SUSPICION => {
                return Err(NameTaken(name));
            }
            _ if report.phase == Phase::Gone => return Ok(false),
            _ => tracing::info!("node {name} has joined"),
        }
        if report.phase == Phase::Gone {
            tracing::info!("node {name} has left");
            return Ok(self.0.remove(&name).is_some());
        }
        self.0.insert(name, (report, now));
        Ok(is_news)
    }

    pub fn note_progress(&mut self, member: &Member, progress: Progress) {
        if let Some((report, _)) = self.0.get_mut(&member.name).filter(|(report, _)| report.member == *member) {
            report.progress = Progress { epoch: progress.epoch.max(report.progress.epoch), ..progress };
        }
    }

    pub fn drop_silent(&mut self, now: Instant) {
        for (name, _) in self.0.extract_if(.., |_, (_, heard)| now - *heard >= DEPARTURE) {
            tracing::warn!("node {name} has fallen silent, and is out of the tree");
        }
    }

    /// Counts every node as heard just now, because the manager itself has not been running.
    pub fn forgive_silence(&mut self, now: Instant) {
        self.0.values_mut().for_each(|(_, heard)| *heard = now);
    }

    pub fn get(&self, name: &NodeName) -> Option<&Report> {
        self.0.get(name).map(|(report, _)| report)
    }

    /// In the order of their names.
    pub fn reports(&self) -> impl Iterator<Item = &Report> {
        self.0.values().map(|(report, _)| report)
    }

    /// The nodes that viewers may be sent to.
    pub fn ready(&self, now: Instant) -> impl Iterator<Item = &Report> {
        let ready =
            self.0.values().filter(move |(report, heard)| report.phase == Phase::Ready && now - *heard < SUSPICION);
        ready.map(|(report, _)| report)
    }

    pub fn network(&self) -> Network {
        let mut network = Network::default();
        for (name, (report, _)) in &self.0 {
            network.add_node(name);
            let links = report.links.iter().filter(|(other, _)| self.0.contains_key(other));
            links.for_each(|(other, &measurement)| network.add(name, other, measurement));
        }
        network
    }
}
