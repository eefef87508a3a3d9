//! Orders nodes for a viewer: by the operator's networks, then by the round trips that the viewer's
//! network has reported, then by load.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use moka::sync::Cache;

use crate::config::ClientNetwork;
use crate::overlay::NodeName;
use crate::wire::{ClientReport, Heartbeat, ListedNode};

const MAX_NETWORKS: u64 = 50_000;
const REPORT_LIFETIME: Duration = Duration::from_secs(600);
/// Nodes within this many milliseconds of the nearest count as just as near.
const NEAR_MS: f64 = 10.0;
/// A node with this share of its connections in use comes last.
const FULL: f64 = 0.9;
/// Added to each node's connections, so that a difference of a few decides nothing.
const BASE_LOAD: f64 = 8.0;

pub struct Steering {
    networks: Vec<ClientNetwork>,
    reported: Cache<IpNet, Arc<BTreeMap<NodeName, f64>>>,
}

/// Viewers in one /24 or /48 share their reports.
fn network_of(viewer: IpAddr) -> IpNet {
    IpNet::new_assert(viewer, if viewer.is_ipv4() { 24 } else { 48 }).trunc()
}

impl Steering {
    pub fn new(networks: Vec<ClientNetwork>) -> Self {
        Self {
            networks,
            reported: Cache::builder()
                .max_capacity(MAX_NETWORKS)
                .time_to_live(REPORT_LIFETIME)
                .build(),
        }
    }

    /// Each report is averaged with what was known, so one viewer's bad moment does not decide.
    pub fn hear(&self, viewer: IpAddr, ClientReport { mut rtt_ms }: ClientReport) {
        let network = network_of(viewer.to_canonical());
        let known = self.reported.get(&network).unwrap_or_default();
        rtt_ms.retain(|_, ms| (0.0..60_000.0).contains(ms));
        rtt_ms
            .iter_mut()
            .for_each(|(name, ms)| *ms = known.get(name).map_or(*ms, |old| old.midpoint(*ms)));
        self.reported.insert(network, Arc::new(rtt_ms));
    }

    /// `current` stays first among its equals, so that a player is not moved for nothing.
    pub fn rank<'a>(
        &self,
        nodes: impl Iterator<Item = &'a Heartbeat>,
        viewer: IpAddr,
        current: Option<&str>,
    ) -> Vec<ListedNode> {
        let (nodes, viewer): (Vec<_>, _) = (nodes.collect(), viewer.to_canonical());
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
        let scored = nodes.into_iter().map(
            |Heartbeat {
                 member,
                 connections,
                 max_connections,
                 ..
             }| {
                let (used, most) = (
                    f64::from(*connections),
                    f64::from(*max_connections).max(1.0),
                );
                let is_away = home.is_some_and(|home| !home.nodes.contains(&member.name));
                let distance = reported
                    .get(&member.name)
                    .map_or(u32::MAX, |ms| ((ms - nearest) / NEAR_MS) as u32);
                // Load is a second old, so chance keeps a crowd from all going to the one node.
                let load = (used + BASE_LOAD) / most * rand::random_range(1.0..2.0);
                let class = (
                    used >= FULL * most,
                    is_away,
                    distance,
                    current != Some(member.name.as_str()),
                );
                (
                    class,
                    load,
                    ListedNode {
                        name: member.name.clone(),
                        url: member.url.clone(),
                    },
                )
            },
        );
        let mut scored: Vec<_> = scored.collect();
        scored.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        scored.into_iter().map(|(.., node)| node).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Member, Phase};

    fn order(steering: &Steering, loads: [u32; 3], viewer: &str, current: Option<&str>) -> String {
        let report = |(name, connections): (&str, u32)| {
            let member = Member {
                name: name.into(),
                instance: 0,
                url: String::new(),
                peer_url: String::new(),
                placement: Default::default(),
            };
            let (progress, links) = Default::default();
            Heartbeat {
                origins: Vec::new(),
                member,
                phase: Phase::Ready,
                progress,
                links,
                connections,
                max_connections: 1000,
                stats: Default::default(),
            }
        };
        let nodes: Vec<_> = ["a", "b", "c"].into_iter().zip(loads).map(report).collect();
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
        steering.hear("192.0.2.7".parse().unwrap(), ClientReport { rtt_ms });
        assert_eq!(order(&steering, loads, "192.0.2.1", None), "bca");
        assert_eq!(order(&steering, loads, "192.0.3.1", None), "abc");
    }
}
