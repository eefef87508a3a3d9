//! What this node has measured of its link to each other node, and which of them are ejected.

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::overlay::{LinkDelay, Measurement, NodeName, SpeedWindow, is_far_slower};

/// How long a peer that failed a fetch is left alone.
const EJECTION: Duration = Duration::from_secs(5);
/// A link that stays slow is left alone for twice as long each time, up to this many times.
const MAX_DOUBLINGS: u32 = 4;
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
    speed: SpeedWindow,
    /// When the link was last found far slower than the origin, and how often in a row before that.
    slow: Option<(Instant, u32)>,
}

impl Link {
    fn is_slow(&self) -> bool {
        self.slow
            .is_some_and(|(since, repeats)| since.elapsed() < EJECTION * (1 << repeats))
    }

    fn is_ejected(&self) -> bool {
        self.lost_pings > 0
            || self.is_slow()
            || self
                .failed
                .is_some_and(|failed| failed.elapsed() < EJECTION)
    }
}

/// One read from a peer.
#[derive(Clone, Copy)]
pub(super) struct Received {
    pub bytes: usize,
    pub waited: Duration,
    /// Since any fixed moment.
    pub now: Duration,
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

    /// Notes bytes from a peer, and how long they were held up by the link. Tells whether the link is
    /// far slower than an origin that sends `origin_rate` bytes a second.
    pub(super) fn note_bytes(
        &self,
        name: &NodeName,
        received: Received,
        window: Duration,
        origin_rate: f64,
    ) -> bool {
        let mut links = self.0.lock();
        let Some(link) = links.get_mut(name) else {
            return false;
        };
        if link.is_slow() {
            return true;
        }
        // A connection needs several round trips to reach its rate.
        let window = window.max(10 * link.delay.round_trip().unwrap_or_default());
        let Some(rate) = link
            .speed
            .add(received.bytes, received.waited, received.now, window)
        else {
            return false;
        };
        if is_far_slower(rate, origin_rate) {
            tracing::warn!(
                "ejecting peer {name}: its link carries {}/s, far less than the origin sends",
                ByteSize(rate as u64)
            );
            let repeats = link
                .slow
                .map_or(0, |(_, repeats)| MAX_DOUBLINGS.min(repeats + 1));
            link.slow = Some((Instant::now(), repeats));
        } else {
            link.slow = None;
        }
        link.is_slow()
    }

    /// The round trip to each peer that has been measured, or `None` for one that is ejected.
    pub(super) fn usable(&self) -> BTreeMap<NodeName, Option<Duration>> {
        let mut usable = BTreeMap::new();
        for (name, link) in self.0.lock().iter() {
            if link.is_ejected() {
                usable.insert(name.clone(), None);
            } else if let Some(round_trip) = link.delay.round_trip() {
                usable.insert(name.clone(), Some(round_trip));
            }
        }
        usable
    }

    /// The peers that have stopped answering pings, or never did.
    pub fn unreachable(&self) -> Vec<NodeName> {
        let links = self.0.lock();
        let lost = links
            .iter()
            .filter(|(_, link)| link.lost_pings >= MAX_LOST_PINGS);
        lost.map(|(name, _)| name.clone()).collect()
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
