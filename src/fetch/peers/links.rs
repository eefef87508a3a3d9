//! What this node has found of the way to each other node, and which of them to avoid.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::overlay::{LinkDelay, Measurement, NodeName};

/// How long a peer that failed a fetch is left alone.
const AVOIDANCE: Duration = Duration::from_secs(5);
/// After this many unanswered pings in a row, the manager is no longer told of the link.
const LOST_AFTER: u32 = 3;

#[derive(Default)]
struct Link {
    delay: LinkDelay,
    hops: Option<u32>,
    unanswered: u32,
    failed: Option<Instant>,
}

impl Link {
    fn is_avoided(&self) -> bool {
        self.unanswered > 0
            || self
                .failed
                .is_some_and(|failed| failed.elapsed() < AVOIDANCE)
    }
}

#[derive(Default)]
pub struct Links(Mutex<BTreeMap<NodeName, Link>>);

impl Links {
    fn change(&self, name: &NodeName, change: impl FnOnce(&mut Link)) {
        change(self.0.lock().entry(name.clone()).or_default());
    }

    /// Notes a ping's round trip, or that it had none.
    pub fn pinged(&self, name: &NodeName, round_trip: Option<Duration>) {
        self.change(name, |link| {
            link.unanswered = if round_trip.is_some() {
                0
            } else {
                link.unanswered.saturating_add(1)
            };
            round_trip
                .into_iter()
                .for_each(|sample| link.delay.add(sample));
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
        self.0.lock().get(name).is_some_and(Link::is_avoided)
    }

    pub fn ejected(&self) -> Vec<NodeName> {
        self.0
            .lock()
            .iter()
            .filter(|(_, link)| link.is_avoided())
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// The round trip to a node that answered its last ping.
    pub fn round_trip(&self, name: &NodeName) -> Option<Duration> {
        self.0
            .lock()
            .get(name)
            .filter(|link| link.unanswered == 0)?
            .delay
            .round_trip()
    }

    pub fn measurements(&self) -> BTreeMap<NodeName, Measurement> {
        let measured = |(name, link): (&NodeName, &Link)| {
            let rtt_ms = link
                .delay
                .round_trip()
                .filter(|_| link.unanswered < LOST_AFTER)?
                .as_secs_f64()
                * 1e3;
            Some((
                name.clone(),
                Measurement {
                    rtt_ms,
                    hops: link.hops,
                },
            ))
        };
        self.0.lock().iter().filter_map(measured).collect()
    }
}
