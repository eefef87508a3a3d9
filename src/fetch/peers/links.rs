//! What this node has measured of its link to each other node, and which of them are ejected.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::overlay::{LinkDelay, Measurement, NodeName};

/// How long a peer that failed a fetch is left alone.
const EJECTION: Duration = Duration::from_secs(5);
/// After this many lost pings in a row, the link is no longer reported to the manager.
const MAX_LOST_PINGS: u32 = 3;

/// The state of the link to one peer.
#[derive(Default)]
struct Link {
    delay: LinkDelay,
    hops: Option<u32>,
    /// How many of the latest pings got no response.
    lost_pings: u32,
    /// When a fetch last failed.
    failed: Option<Instant>,
}

impl Link {
    fn is_ejected(&self) -> bool {
        self.lost_pings > 0
            || self
                .failed
                .is_some_and(|failed| failed.elapsed() < EJECTION)
    }
}

/// This node's links to its peers.
#[derive(Default)]
pub struct Links(Mutex<BTreeMap<NodeName, Link>>);

impl Links {
    fn change(&self, name: &NodeName, change: impl FnOnce(&mut Link)) {
        change(self.0.lock().entry(name.clone()).or_default());
    }

    /// Notes a ping's round trip, or that the ping was lost.
    pub fn pinged(&self, name: &NodeName, round_trip: Option<Duration>) {
        self.change(name, |link| match round_trip {
            Some(sample) => {
                link.lost_pings = 0;
                link.delay.add(sample);
            }
            None => link.lost_pings = link.lost_pings.saturating_add(1),
        });
    }

    pub fn set_hops(&self, name: &NodeName, hops: u32) {
        self.change(name, |link| link.hops = Some(hops));
    }

    pub(super) fn mark_failed(&self, name: &NodeName) {
        self.change(name, |link| link.failed = Some(Instant::now()));
    }

    pub(super) fn retain(&self, keeps: impl Fn(&NodeName) -> bool) {
        self.0.lock().retain(|name, _| keeps(name));
    }

    pub(super) fn is_ejected(&self, name: &NodeName) -> bool {
        self.0.lock().get(name).is_some_and(Link::is_ejected)
    }

    pub fn ejected(&self) -> Vec<NodeName> {
        self.0
            .lock()
            .iter()
            .filter(|(_, link)| link.is_ejected())
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// The round trip to a node that answered its last ping.
    pub fn round_trip(&self, name: &NodeName) -> Option<Duration> {
        self.0
            .lock()
            .get(name)
            .filter(|link| link.lost_pings == 0)?
            .delay
            .round_trip()
    }

    pub fn measurements(&self) -> BTreeMap<NodeName, Measurement> {
        let mut measurements = BTreeMap::new();
        for (name, link) in self.0.lock().iter() {
            if let Some(round_trip) = link.delay.round_trip()
                && link.lost_pings < MAX_LOST_PINGS
            {
                let rtt_ms = round_trip.as_secs_f64() * 1e3;
                measurements.insert(
                    name.clone(),
                    Measurement {
                        rtt_ms,
                        hops: link.hops,
                    },
                );
            }
        }
        measurements
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_peer_that_failed_is_ejected_for_five_seconds() {
        let links = Links::default();
        let peer = NodeName::from("a");
        links.mark_failed(&peer);
        tokio::time::advance(Duration::from_millis(4999)).await;
        assert_eq!(links.ejected(), std::slice::from_ref(&peer));
        tokio::time::advance(Duration::from_millis(1)).await;
        assert!(!links.is_ejected(&peer));
    }

    #[test]
    fn one_lost_ping_ejects_a_peer_and_three_hide_it_from_the_manager() {
        let links = Links::default();
        let peer = NodeName::from("a");
        links.pinged(&peer, Some(Duration::from_millis(3)));
        links.pinged(&peer, None);
        assert!(links.is_ejected(&peer) && links.measurements().contains_key(&peer));
        links.pinged(&peer, None);
        links.pinged(&peer, None);
        assert!(links.measurements().is_empty());
        links.pinged(&peer, Some(Duration::from_millis(9)));
        assert_eq!(links.round_trip(&peer), Some(Duration::from_millis(3)));
    }
}
