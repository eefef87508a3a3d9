//! Exchanges summaries between neighbours at the server's pace, so that they are as far out of date
//! as a real cluster's.

use super::cluster::Cluster;
use super::node::{Event, Gossip};
use crate::overlay::{Epoch, SUMMARY_LIFETIME, Summary, pause_after_summary};

impl Cluster<'_> {
    /// Gives every node accurate summaries at once, and starts each node's timers at a phase of its
    /// own.
    pub(super) fn begin_gossip(&mut self) {
        let sites = self.nodes.len();
        for site in 0..sites {
            self.rebuild_summary(site);
            let phase = (site as f64 * std::f64::consts::SQRT_2).fract();
            self.nodes[site].gossip.rebuild_at = self.now() + SUMMARY_LIFETIME.mul_f64(phase);
            let delay = pause_after_summary(0).mul_f64(phase);
            self.schedule(delay, site, Event::SummaryTimer);
        }
        let is_unsent = |gossip: &Gossip, to| !gossip.last_sent.contains_key(&to);
        let mut pending: Vec<_> = (0..sites).collect();
        while let Some(site) = pending.pop() {
            for (to, epoch, summary) in self.take_changed_summaries(site, is_unsent) {
                self.handle_summary(to, site, epoch, summary);
                pending.push(to);
            }
        }
    }

    fn rebuild_summary(&mut self, site: usize) {
        let sites = self.nodes.len();
        let node = &mut self.nodes[site];
        let kept = node.blocks.iter().flat_map(|blocks| blocks.kept.keys());
        let keys: Vec<_> = node.held.iter().chain(kept).map(|id| id.0).collect();
        node.search.summaries.own = Summary::of(keys.into_iter(), sites);
        node.gossip.has_changes = true;
        node.gossip.rebuild_at = self.events.now + SUMMARY_LIFETIME;
    }

    /// For each neighbour that `is_due` accepts, returns its site and its summary if that differs
    /// from the last one sent. The summaries are recorded as sent.
    fn take_changed_summaries(
        &mut self,
        site: usize,
        is_due: impl Fn(&Gossip, usize) -> bool,
    ) -> Vec<(usize, Epoch, Summary)> {
        let node = &mut self.nodes[site];
        let mut changed = Vec::new();
        for name in node.search.neighbours() {
            let to = self.overlay.site(name);
            if is_due(&node.gossip, to)
                && let Some((epoch, summary)) = node.search.summary_for(name)
            {
                let previous = node.gossip.last_sent.insert(to, summary.clone());
                if previous.as_ref() != Some(&summary) {
                    changed.push((to, epoch, summary));
                }
            }
        }
        changed
    }

    /// Sends a node's changed summaries to its neighbours, and sets its timer again.
    pub(super) fn send_summaries(&mut self, site: usize) {
        // The timer stops with the measurement, so that the event queue can drain.
        if self.measuring_since.is_none() {
            return;
        }
        if self.now() >= self.nodes[site].gossip.rebuild_at {
            self.rebuild_summary(site);
        }
        let has_changes = std::mem::take(&mut self.nodes[site].gossip.has_changes);
        let mut largest = 0;
        for (to, epoch, summary) in self.take_changed_summaries(site, |_, _| has_changes) {
            largest = largest.max(summary.bytes());
            self.counts.summary_bytes += summary.bytes() as u64;
            let event = Event::Summary {
                from: site,
                epoch,
                summary,
            };
            self.schedule(self.topology.delay(site, to), to, event);
        }
        self.schedule(pause_after_summary(largest), site, Event::SummaryTimer);
    }

    pub(super) fn handle_summary(
        &mut self,
        site: usize,
        from: usize,
        epoch: Epoch,
        summary: Summary,
    ) {
        let sender = self.topology.names[from].clone();
        let node = &mut self.nodes[site];
        node.search.summaries.handle_summary(sender, epoch, summary);
        node.gossip.has_changes = true;
    }
}
