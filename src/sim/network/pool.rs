//! The `pool` placement for simulated nodes. While the run is measured, they follow each other's
//! summaries at the server's pace; during the warm-up, they see what their peers hold.

use std::time::Duration;

use super::cluster::Cluster;
use super::node::Event;
use super::pool_state::Pool;
use crate::eviction::EntryId;
use crate::overlay::pool::{Forwarded, KeyFeed, Sources, Surroundings};

/// How often a node pings its nearest peers, and so learns that their summaries have changed.
const PING_INTERVAL: Duration = Duration::from_secs(1);

impl Cluster<'_> {
    /// The choices of the node at `site` for an object; `None` under another placement.
    pub(super) fn pool_sources(
        &self,
        site: usize,
        id: EntryId,
        forwarded: Option<&Forwarded>,
    ) -> Option<Sources> {
        let pool = self.nodes[site].pool.as_ref()?;
        let lists = |&position: &usize| {
            let (other, keys) = &pool.followed[position];
            match self.measuring_since {
                Some(_) => keys.lists(id.0),
                None => self.nodes[*other].held.contains(&id),
            }
        };
        let listing: Vec<_> = (0..pool.followed.len()).filter(lists).collect();
        let surroundings = Surroundings {
            name: &self.topology.names[site],
            ranker: pool.ranker,
            origin_delay: Some(pool.origin_delay),
            detour: self.rules.detour,
            savings: pool.savings,
            peers: &pool.peers,
        };
        Some(surroundings.sources(id.0, &listing, forwarded))
    }

    /// Gives every node accurate summaries at once, and starts its pings at a phase of its own.
    pub(super) fn begin_pings(&mut self) {
        for site in 0..self.nodes.len() {
            self.rebuild_feed(site);
        }
        for site in 0..self.nodes.len() {
            self.follow_feeds(site);
            let phase = (site as f64 * std::f64::consts::SQRT_2).fract();
            self.schedule(PING_INTERVAL.mul_f64(phase), site, Event::PingTimer);
        }
    }

    pub(super) fn ping(&mut self, site: usize) {
        // The timer stops with the measurement, so that the event queue can drain.
        if self.measuring_since.is_none() {
            return;
        }
        if self.nodes[site]
            .pool
            .as_ref()
            .is_some_and(|pool| pool.feed.is_rebuild_due())
        {
            self.rebuild_feed(site);
        }
        self.counts.summary_bytes += self.follow_feeds(site) as u64;
        self.schedule(PING_INTERVAL, site, Event::PingTimer);
    }

    fn rebuild_feed(&mut self, site: usize) {
        let node = &mut self.nodes[site];
        if let Some(Pool { feed, .. }) = &mut node.pool {
            let summary = KeyFeed::summarise(node.held.iter().map(|id| id.0));
            feed.replace(summary, node.held.len(), feed.position());
        }
    }

    /// Brings a node's copies of its peers' summaries up to date. Returns the bytes that this takes.
    fn follow_feeds(&mut self, site: usize) -> usize {
        let Some(mut pool) = self.nodes[site].pool.take() else {
            return 0;
        };
        let mut bytes = 0;
        for (other, keys) in &mut pool.followed {
            if let Some(Pool { feed, .. }) = &self.nodes[*other].pool {
                let update = feed.update_after(keys.position);
                bytes += update.bytes();
                keys.apply(update);
            }
        }
        self.nodes[site].pool = Some(pool);
        bytes
    }
}
