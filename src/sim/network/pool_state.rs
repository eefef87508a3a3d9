//! A simulated node's state under the `pool` placement. It knows its distances exactly.

use std::time::Duration;

use super::scheme::Rules;
use super::topology::Topology;
use super::tree::Overlay;
use crate::overlay::pool::{
    KeyFeed, MAX_SUMMARISED_PEERS, OriginPath, PeerKeys, PoolPeer, Ranker, Savings, reach,
};

/// One node's state under `pool`.
pub(super) struct Pool {
    pub ranker: Ranker,
    pub origin_delay: Duration,
    /// Nearest first.
    pub peers: Vec<PoolPeer>,
    /// The site and summary of each of the first peers.
    pub followed: Vec<(usize, PeerKeys)>,
    pub feed: KeyFeed,
    pub savings: Savings,
}

impl Pool {
    pub fn new(topology: &Topology, overlay: &Overlay, rules: &Rules, site: usize) -> Self {
        let ranker = |site: usize| Ranker::new(&topology.names[site], 1);
        let origin_delay = |site| 2 * topology.delay(site, rules.origin) + rules.origin_delay;
        let mut others: Vec<_> = (0..topology.sites())
            .filter(|&other| other != site)
            .collect();
        others.sort_by_key(|&other| topology.delay(site, other));
        let peer = |&other: &usize| PoolPeer {
            name: topology.names[other].clone(),
            ranker: ranker(other),
            round_trip: 2 * topology.delay(site, other),
            tree_round_trip: overlay
                .rtt_ms(site, other)
                .map(|ms| Duration::from_secs_f64(ms / 1e3)),
            origin: OriginPath::Measured(origin_delay(other)),
        };
        let peers = others.iter().map(peer).collect();
        others.truncate(MAX_SUMMARISED_PEERS);
        others.retain(|&other| 2 * topology.delay(site, other) < reach(Some(origin_delay(site))));
        Self {
            ranker: ranker(site),
            origin_delay: origin_delay(site),
            peers,
            followed: others
                .into_iter()
                .map(|other| (other, PeerKeys::default()))
                .collect(),
            feed: KeyFeed::default(),
            savings: Savings::default(),
        }
    }
}
