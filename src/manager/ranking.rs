//! Orders nodes for a viewer: by `--client-network`, then by the round-trip times that the viewer's
//! network has reported, then by load.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use crate::config::ClientNetwork;
use crate::overlay::NodeName;
use crate::support::LruMap;
use crate::wire::{ClientReport, Heartbeat, ListedNode};

const MAX_NETWORKS: u64 = 50_000;
const REPORT_LIFETIME: Duration = Duration::from_secs(600);
/// Nodes within this many milliseconds of the nearest count as just as near.
const NEAR_MS: f64 = 10.0;
/// A node with this share of its connections in use comes last.
const FULL: f64 = 0.9;
/// Added to each node's connections, so that a difference of a few decides nothing.
const BASE_LOAD: f64 = 8.0;

/// The data that nodes are ranked by: configured networks and clients' measurements.
pub struct Steering {
    networks: Vec<ClientNetwork>,
    /// For each client network, the round-trip time to each node in milliseconds.
    reported: LruMap<IpNet, Arc<BTreeMap<NodeName, f64>>>,
}

/// The criteria that rank a node before its load does, most important first. Lower is better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Tier {
    is_full: bool,
    /// The viewer's `--client-network` does not name the node.
    is_away: bool,
    /// How much further the node is than the nearest, in steps of `NEAR_MS`.
    distance: u32,
    /// The player would have to switch to the node.
    is_switch: bool,
}

/// The network whose viewers share their measurements: a /24 or a /48.
fn network_of(viewer: IpAddr) -> IpNet {
    IpNet::new_assert(viewer, if viewer.is_ipv4() { 24 } else { 48 }).trunc()
}

impl Steering {
    pub fn new(networks: Vec<ClientNetwork>) -> Self {
        Self {
            networks,
            reported: LruMap::new(MAX_NETWORKS, Some(REPORT_LIFETIME)),
        }
    }

    /// Averages a client's measurements with the earlier ones, so that one bad sample does not
    /// decide the order.
    pub fn record_report(&self, viewer: IpAddr, ClientReport { mut rtt_ms }: ClientReport) {
        let network = network_of(viewer.to_canonical());
        let known = self.reported.get(&network).unwrap_or_default();
        rtt_ms.retain(|_, ms| (0.0..60_000.0).contains(ms));
        for (name, ms) in &mut rtt_ms {
            if let Some(old) = known.get(name) {
                *ms = old.midpoint(*ms);
            }
        }
        self.reported.insert(&network, Arc::new(rtt_ms));
    }

    /// Sorts nodes, best first. The viewer's `current` node stays first among equals, so that a
    /// player is not moved needlessly.
    pub fn rank<'a>(
        &self,
        nodes: impl Iterator<Item = &'a Heartbeat>,
        viewer: IpAddr,
        current: Option<&str>,
    ) -> Vec<ListedNode> {
        let nodes: Vec<_> = nodes.collect();
        let viewer = viewer.to_canonical();
        let home = self
            .networks
            .iter()
            .filter(|it| it.network.contains(&viewer))
            .max_by_key(|it| it.network.prefix_len());
        let reported = self.reported.get(&network_of(viewer)).unwrap_or_default();
        let nearest = nodes
            .iter()
            .filter_map(|node| reported.get(&node.member.name).copied())
            .fold(f64::MAX, f64::min);
        let mut scored = Vec::with_capacity(nodes.len());
        for node in nodes {
            let member = &node.member;
            let used = f64::from(node.connections);
            let capacity = f64::from(node.max_connections).max(1.0);
            let tier = Tier {
                is_full: used >= FULL * capacity,
                is_away: home.is_some_and(|home| !home.nodes.contains(&member.name)),
                distance: reported
                    .get(&member.name)
                    .map_or(u32::MAX, |ms| ((ms - nearest) / NEAR_MS) as u32),
                is_switch: current != Some(member.name.as_str()),
            };
            // The load is up to a second old, so jitter keeps a crowd from all going to one node.
            let load = (used + BASE_LOAD) / capacity * rand::random_range(1.0..2.0);
            let listed = ListedNode {
                name: member.name.clone(),
                url: member.url.clone(),
            };
            scored.push((tier, load, listed));
        }
        scored.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        scored.into_iter().map(|(.., node)| node).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Member, Phase};

    fn order(steering: &Steering, loads: [u32; 3], viewer: &str, current: Option<&str>) -> String {
        let heartbeat = |(name, connections): (&str, u32)| {
            let member = Member {
                name: name.into(),
                instance: 0,
                url: String::new(),
                peer_url: String::new(),
                placement: Default::default(),
                pool_capacity: None,
            };
            Heartbeat {
                origins: Vec::new(),
                member,
                phase: Phase::Ready,
                progress: Default::default(),
                links: Default::default(),
                connections,
                max_connections: 1000,
                stats: Default::default(),
                unreachable: Vec::new(),
                contact: None,
            }
        };
        let nodes: Vec<_> = ["a", "b", "c"]
            .into_iter()
            .zip(loads)
            .map(heartbeat)
            .collect();
        steering
            .rank(nodes.iter(), viewer.parse().unwrap(), current)
            .iter()
            .map(|node| node.name.as_str())
            .collect()
    }

    #[test]
    fn networks_come_before_round_trips_and_those_before_load() {
        let steering = Steering::new(
            ["10.0.0.0/8=b", "10.1.0.0/16=c"]
                .map(|text| text.parse().unwrap())
                .into(),
        );
        let loads = [0, 50, 400];
        assert_eq!(order(&steering, loads, "192.0.2.1", None), "abc");
        assert_eq!(order(&steering, loads, "192.0.2.1", Some("b")), "bac");
        assert_eq!(order(&steering, loads, "10.2.0.1", None), "bac");
        assert_eq!(order(&steering, loads, "::ffff:10.1.0.1", None), "cab");
        assert_eq!(order(&steering, [0, 50, 950], "10.1.0.1", Some("c")), "abc");

        let rtt_ms = [("a".into(), 80.0), ("b".into(), 25.0), ("c".into(), 20.0)].into();
        steering.record_report("192.0.2.7".parse().unwrap(), ClientReport { rtt_ms });
        assert_eq!(order(&steering, loads, "192.0.2.1", None), "bca");
        assert_eq!(order(&steering, loads, "192.0.3.1", None), "abc");
    }
}
