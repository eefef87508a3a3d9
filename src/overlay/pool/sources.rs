//! Which peers are worth asking for a key, by what a node has measured and been told.

use std::cmp::Reverse;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::rank::{Rank, Ranker};
use super::savings::Savings;
use crate::config::{Detour, NodeName};
use crate::eviction::Worth;

/// Added to every detour, so that a site beside its origin still pools.
const SLACK: Duration = Duration::from_millis(5);
/// A peer this near is always on the way. Its origin is as far as this node's, whatever each has measured.
const SAME_SITE: Duration = Duration::from_micros(2500);
/// The origin's delay, until some node has measured it.
const UNKNOWN_DELAY: Duration = Duration::from_millis(250);
const MAX_HOMES: usize = 3;
/// Even a copy from the same site spares the peer and the network some work.
const MIN_WORTH: f64 = 1.0 / 16.0;
/// Under an unlimited detour, only the very hottest content is kept twice.
const UNLIMITED_WORTH: f64 = 1.0 / 64.0;

/// A node's way to one origin.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OriginPath {
    /// The least recent time to the first byte.
    Measured(Duration),
    Unknown,
    /// The origin is down from there, or the node is taking no requests as a home.
    Closed,
}

/// A member with the `pool` placement that answers this node's pings.
#[derive(Clone, Debug)]
pub struct PoolPeer {
    pub name: NodeName,
    pub ranker: Ranker,
    pub round_trip: Duration,
    /// The round trip along the tree, if that reaches the peer.
    pub tree_round_trip: Option<Duration>,
    pub origin: OriginPath,
}

/// The limits that come with a request which a peer has sent to this node as the key's home.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Forwarded {
    /// The time in which the rest of the way must reach the origin.
    pub time_left: Duration,
    /// The nodes that have failed the request so far.
    pub excluded: Vec<NodeName>,
}

/// What a node knows when it misses.
pub struct Surroundings<'a> {
    pub name: &'a NodeName,
    pub ranker: Ranker,
    /// This node's own least time to the origin's first byte.
    pub origin_delay: Option<Duration>,
    pub detour: Detour,
    pub savings: Savings,
    pub peers: &'a [PoolPeer],
}

/// A peer that a miss may ask.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub name: NodeName,
    pub round_trip: Duration,
}

/// The choices for one miss.
#[derive(Clone, Debug)]
pub struct Sources {
    /// The peers whose summaries list the key and that are sooner than the origin, best first.
    pub holders: Vec<Source>,
    /// Those of them that are still sooner after a query along the tree.
    pub holders_to_query: Vec<NodeName>,
    /// The peers on the way that outrank this node, highest first, each with the whole time to the
    /// origin through it.
    pub homes: Vec<(Source, Duration)>,
    /// For a request that no home may see: the node of highest rank that is near enough to grant a lease.
    pub coordinator: Source,
    /// This node.
    pub own: Source,
    /// The time that the origin would take.
    pub direct: Duration,
    /// The time that the way through a home may take.
    pub limit: Duration,
    /// Present if a peer sent the request.
    pub forwarded: Option<Forwarded>,
    is_unlimited: bool,
}

/// The round trip beyond which no holder is of use, and so no summary either.
pub fn reach(origin_delay: Option<Duration>) -> Duration {
    origin_delay.unwrap_or(UNKNOWN_DELAY) + SAME_SITE
}

/// `way` is the whole time to the origin through a peer.
fn is_on_the_way(round_trip: Duration, way: Duration, limit: Duration) -> bool {
    way <= limit || round_trip <= SAME_SITE
}

impl Surroundings<'_> {
    /// `listing` has the positions in `peers` of those whose summaries list the key.
    pub fn sources(&self, key: u64, listing: &[usize], forwarded: Option<&Forwarded>) -> Sources {
        let direct = self.direct();
        let mut limit = self.limit(direct);
        let mut excluded = &[][..];
        if let Some(forwarded) = forwarded {
            limit = limit.min(forwarded.time_left);
            excluded = &forwarded.excluded;
        }
        let own = Source {
            name: self.name.clone(),
            round_trip: Duration::ZERO,
        };
        let own_rank = self.ranker.rank(key);

        let mut higher: Vec<(Rank, &PoolPeer, Duration)> = Vec::new();
        for peer in self.peers {
            let way = match peer.origin {
                OriginPath::Closed => continue,
                OriginPath::Measured(delay) if peer.round_trip > SAME_SITE => {
                    peer.round_trip + delay
                }
                OriginPath::Measured(_) | OriginPath::Unknown => peer.round_trip + direct,
            };
            if is_on_the_way(peer.round_trip, way, limit) && !excluded.contains(&peer.name) {
                let rank = peer.ranker.rank(key);
                if rank > own_rank {
                    higher.push((rank, peer, way));
                }
            }
        }
        higher.sort_unstable_by_key(|&(rank, ..)| Reverse(rank));
        let near = limit.saturating_sub(direct).max(SAME_SITE);
        let coordinator = higher.iter().find(|(_, peer, _)| peer.round_trip <= near);
        let coordinator = coordinator.map_or_else(|| own.clone(), |(_, peer, _)| peer.source());
        higher.truncate(MAX_HOMES);

        // A wrong guess costs its round trip, and a right one saves the rest of the origin's delay.
        let within = reach(Some(direct)).mul_f64(self.savings.accuracy);
        let mut holders: Vec<_> = listing
            .iter()
            .map(|&position| &self.peers[position])
            .collect();
        holders.retain(|peer| peer.round_trip < within && !excluded.contains(&peer.name));
        // The home is the likeliest to have all of the object, and must learn of the demand for it.
        let is_home = |peer: &PoolPeer| {
            higher
                .first()
                .is_some_and(|(_, home, _)| home.name == peer.name)
        };
        holders.sort_by_key(|peer| {
            if is_home(peer) {
                (
                    peer.round_trip.mul_f64(0.9).saturating_sub(SAME_SITE),
                    false,
                )
            } else {
                (peer.round_trip, true)
            }
        });
        // The query goes out along the tree, the offer comes straight back, and then the fetch begins.
        let is_worth_query = |peer: &&&PoolPeer| {
            peer.tree_round_trip
                .is_some_and(|tree| (tree + 3 * peer.round_trip) / 2 < within)
        };
        Sources {
            holders_to_query: holders
                .iter()
                .filter(is_worth_query)
                .map(|peer| peer.name.clone())
                .collect(),
            holders: holders.into_iter().map(PoolPeer::source).collect(),
            homes: higher
                .into_iter()
                .map(|(_, peer, way)| (peer.source(), way))
                .collect(),
            coordinator,
            own,
            direct,
            limit,
            forwarded: forwarded.cloned(),
            is_unlimited: self.detour == Detour::Unlimited,
        }
    }

    /// The origin's delay. A node that has not measured it takes the shortest way through a peer that has.
    fn direct(&self) -> Duration {
        let through = |peer: &PoolPeer| match peer.origin {
            OriginPath::Measured(delay) => Some(peer.round_trip + delay),
            OriginPath::Unknown | OriginPath::Closed => None,
        };
        self.origin_delay
            .or_else(|| self.peers.iter().filter_map(through).min())
            .unwrap_or(UNKNOWN_DELAY)
    }

    fn limit(&self, direct: Duration) -> Duration {
        match self.detour {
            Detour::Unlimited => Duration::MAX,
            _ if self.savings.suspends(self.detour) => direct,
            Detour::Share(share) => direct.mul_f64(1.0 + share) + SLACK,
        }
    }
}

impl PoolPeer {
    fn source(&self) -> Source {
        Source {
            name: self.name.clone(),
            round_trip: self.round_trip,
        }
    }
}

impl Sources {
    pub fn is_on_the_way(&self, round_trip: Duration, way: Duration) -> bool {
        is_on_the_way(round_trip, way, self.limit)
    }

    /// A time as a share of the origin's delay.
    pub fn share_of_direct(&self, time: Duration) -> f64 {
        time.div_duration_f64(self.direct.max(SAME_SITE))
    }

    /// What a copy is worth here if a peer at this round trip has one too.
    pub fn worth(&self, round_trip: Duration) -> Worth {
        if self.is_unlimited {
            return Worth::from_share(UNLIMITED_WORTH);
        }
        Worth::from_share(self.share_of_direct(round_trip).clamp(MIN_WORTH, 1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overlay::pool::Observation;

    const MS: Duration = Duration::from_millis(1);

    fn peer(name: &str, round_trip_ms: u32, origin: OriginPath) -> PoolPeer {
        PoolPeer {
            name: name.into(),
            ranker: Ranker::new(&name.into(), 1),
            round_trip: round_trip_ms * MS,
            tree_round_trip: Some(round_trip_ms * MS),
            origin,
        }
    }

    /// The peers that are the first home of some key, for a node that is 100 ms from the origin.
    fn homes(
        peers: &[PoolPeer],
        detour: Detour,
        savings: Savings,
        forwarded: Option<&Forwarded>,
    ) -> String {
        let name = "me".into();
        let here = Surroundings {
            name: &name,
            ranker: Ranker::new(&name, 1),
            origin_delay: Some(100 * MS),
            detour,
            savings,
            peers,
        };
        let first = |key| {
            Some(
                here.sources(key, &[], forwarded)
                    .homes
                    .first()?
                    .0
                    .name
                    .to_string(),
            )
        };
        let names: std::collections::BTreeSet<_> = (0..200).filter_map(first).collect();
        Vec::from_iter(names).join(" ")
    }

    #[test]
    fn a_home_lies_within_the_detour_of_the_direct_way() {
        let peers = [
            peer("between", 60, OriginPath::Measured(40 * MS)),
            peer("beside", 20, OriginPath::Measured(105 * MS)),
            peer("behind", 20, OriginPath::Measured(120 * MS)),
            peer("new", 20, OriginPath::Unknown),
            peer("rack", 1, OriginPath::Measured(900 * MS)),
            peer("closed", 1, OriginPath::Closed),
        ];
        let fresh = Savings::default();
        let usual = Detour::Share(0.25);
        assert_eq!(homes(&peers, usual, fresh, None), "beside between new rack");
        assert_eq!(
            homes(&peers, Detour::Share(0.0), fresh, None),
            "between rack"
        );
        assert_eq!(
            homes(&peers, Detour::Unlimited, fresh, None),
            "behind beside between new rack"
        );
        let forwarded = Forwarded {
            time_left: 122 * MS,
            excluded: vec!["rack".into()],
        };
        assert_eq!(homes(&peers, usual, fresh, Some(&forwarded)), "between new");

        let mut in_debt = fresh;
        while !in_debt.suspends(usual) {
            in_debt.record(Observation::Other { gain: -1.0 });
        }
        assert_eq!(homes(&peers, usual, in_debt, None), "between rack");
        assert_eq!(
            homes(&peers, Detour::Share(0.3), in_debt, None),
            "beside between new rack"
        );
    }

    #[test]
    fn a_holder_must_be_sooner_than_the_origin_and_nearer_still_if_summaries_often_err() {
        let peers = [70, 5, 120, 30].map(|ms| peer(&ms.to_string(), ms, OriginPath::Closed));
        let name = "me".into();
        let mut here = Surroundings {
            name: &name,
            ranker: Ranker::new(&name, 1),
            origin_delay: Some(100 * MS),
            detour: Detour::Share(0.25),
            savings: Savings::default(),
            peers: &peers,
        };
        let holders = |here: &Surroundings| {
            let holders = here.sources(1, &[0, 1, 2, 3], None).holders;
            Vec::from_iter(holders.iter().map(|holder| holder.round_trip.as_millis()))
        };
        assert_eq!(holders(&here), [5, 30, 70]);
        assert_eq!(
            here.sources(1, &[0, 3], None).holders_to_query,
            ["30".into()]
        );
        for _ in 0..80 {
            here.savings.record(Observation::Holder {
                was_right: false,
                gain: 0.0,
            });
        }
        assert_eq!(holders(&here), [5]);
    }
}
