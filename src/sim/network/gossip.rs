//! Exchanges summaries between neighbours at the server's pace, so that they lag as its do.

use std::time::Duration;

use foldhash::HashMap;

use super::cluster::{Cluster, Event};
use crate::overlay::{Epoch, SUMMARY_LIFETIME, Summary, pause_after_summary};

#[derive(Default)]
pub(super) struct Gossip {
    pub has_news: bool,
    rebuild_at: Duration,
    told: HashMap<usize, Summary>,
}

impl Cluster<'_> {
    /// Summaries begin true. Each node then keeps its own time.
    pub(super) fn begin_gossip(&mut self) {
        let sites = self.nodes.len();
        for site in 0..sites {
            self.rebuild(site);
            let phase = (site as f64 * std::f64::consts::SQRT_2).fract();
            self.nodes[site].gossip.rebuild_at = self.now() + SUMMARY_LIFETIME.mul_f64(phase);
            self.events
                .add(pause_after_summary(0).mul_f64(phase), (site, Event::Share));
        }
        let mut unsettled: Vec<_> = (0..sites).collect();
        while let Some(site) = unsettled.pop() {
            for (to, epoch, summary) in self.news(site, |gossip, to| !gossip.told.contains_key(&to))
            {
                self.handle_summary(to, site, epoch, summary);
                unsettled.push(to);
            }
        }
    }

    fn rebuild(&mut self, site: usize) {
        let (sites, node) = (self.nodes.len(), &mut self.nodes[site]);
        node.search.summaries.own = Summary::of(node.held.iter().map(|id| id.0), sites);
        (node.gossip.has_news, node.gossip.rebuild_at) = (true, self.events.now + SUMMARY_LIFETIME);
    }

    /// The summaries that have changed, for those neighbours that are to be considered.
    fn news(
        &mut self,
        site: usize,
        considers: impl Fn(&Gossip, usize) -> bool,
    ) -> Vec<(usize, Epoch, Summary)> {
        let (node, mut news) = (&mut self.nodes[site], Vec::new());
        for name in node.search.neighbours() {
            let to = self.overlay.site(name);
            if considers(&node.gossip, to)
                && let Some((epoch, summary)) = node.search.summary_for(name)
                && node.gossip.told.insert(to, summary.clone()).as_ref() != Some(&summary)
            {
                news.push((to, epoch, summary));
            }
        }
        news
    }

    pub(super) fn share(&mut self, site: usize) {
        if self.began.is_none() {
            return;
        }
        if self.now() >= self.nodes[site].gossip.rebuild_at {
            self.rebuild(site);
        }
        let (has_news, mut largest) = (std::mem::take(&mut self.nodes[site].gossip.has_news), 0);
        for (to, epoch, summary) in self.news(site, |_, _| has_news) {
            largest = largest.max(summary.bytes());
            self.counts.summary_bytes += summary.bytes() as u64;
            self.events.add(
                self.topology.delay(site, to),
                (
                    to,
                    Event::Summary {
                        from: site,
                        epoch,
                        summary,
                    },
                ),
            );
        }
        self.events
            .add(pause_after_summary(largest), (site, Event::Share));
    }

    pub(super) fn handle_summary(
        &mut self,
        site: usize,
        from: usize,
        epoch: Epoch,
        summary: Summary,
    ) {
        self.nodes[site].search.summaries.handle_summary(
            self.topology.names[from].clone(),
            epoch,
            summary,
        );
        self.nodes[site].gossip.has_news = true;
    }
}
