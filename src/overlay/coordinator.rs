//! Request collapsing across the cluster. Summaries lag, so a new title misses on every node at
//! once. Each key therefore has a coordinator, which remembers who is fetching which bytes and
//! grants one node at a time a lease to fetch them from the origin.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::latency::OriginDelay;
use crate::config::NodeName;

/// How long a lease is remembered: far longer than a summary takes to cross the tree.
const LEASE_LIFETIME: Duration = Duration::from_secs(60);
/// How long a lease counts as [recent](Redirect::is_recent).
const RECENT_FOR: Duration = Duration::from_secs(2);
const MAX_LEASES: usize = 50_000;
const MAX_LEASES_PER_KEY: usize = 64;

/// The key and byte range that a query is about.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct QueryTarget {
    /// The key's fingerprint.
    pub key: u64,
    pub span: Range<u64>,
    /// If set, a copy that was fetched longer ago than this is of no use.
    pub within_ms: Option<u64>,
    /// Nodes that have failed the requester in this fetch.
    #[serde(rename = "shunned")]
    pub excluded: Vec<NodeName>,
}

/// A coordinator's response to a request for a lease.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LeaseReply {
    /// The requester may fetch the bytes up to this offset from the origin. If that is short of its
    /// range, another node has a lease on the bytes from there.
    Grant { until: u64 },
    #[serde(rename = "refer")]
    Redirect(Redirect),
}

/// A pointer to the node that was last granted a lease on the bytes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Redirect {
    pub node: NodeName,
    /// The lease is so new that the node almost certainly has the bytes, or is fetching them.
    #[serde(rename = "is_sure")]
    pub is_recent: bool,
}

impl Redirect {
    /// Whether to fetch from the node. A node that has the bytes is worth it if it is nearer than
    /// the origin. One that may have evicted them must be able to say so in what is `left` of the
    /// query's deadline.
    pub fn is_worth_following(
        &self,
        round_trip: Duration,
        left: Duration,
        deadline: Duration,
        origin: OriginDelay,
    ) -> bool {
        let limit = if self.is_recent {
            deadline.max(origin.upper_estimate().unwrap_or(Duration::MAX))
        } else {
            left + deadline / 10
        };
        round_trip <= limit
    }
}

/// One node's permission to fetch a range of a key from the origin.
struct Lease {
    node: NodeName,
    span: Range<u64>,
    granted_at: Duration,
}

/// The leases that this node has granted for the keys that it coordinates.
#[derive(Default)]
pub struct FetchCoordinator {
    /// By the key's fingerprint, oldest first.
    leases: HashMap<u64, VecDeque<Lease>>,
    /// The time and key of every lease, oldest first, for expiry.
    order: VecDeque<(Duration, u64)>,
}

impl FetchCoordinator {
    /// Redirects the requester to a node with a lease on the target's first byte, or else grants it
    /// a lease.
    pub fn handle_request(
        &mut self,
        requester: &NodeName,
        target: &QueryTarget,
        now: Duration,
    ) -> LeaseReply {
        self.expire(now);
        let leases = self.leases.entry(target.key).or_default();
        let Range { start, end } = target.span;
        let is_new_enough = |lease: &Lease| {
            target
                .within_ms
                .is_none_or(|ms| now - lease.granted_at < Duration::from_millis(ms))
        };
        let is_usable = |lease: &&Lease| {
            lease.node != *requester
                && !target.excluded.contains(&lease.node)
                && is_new_enough(lease)
        };
        if let Some(lease) = leases
            .iter()
            .rev()
            .filter(is_usable)
            .find(|lease| lease.span.contains(&start))
        {
            return LeaseReply::Redirect(Redirect {
                node: lease.node.clone(),
                is_recent: now - lease.granted_at < RECENT_FOR,
            });
        }
        let later_starts = leases
            .iter()
            .filter(is_usable)
            .map(|lease| lease.span.start)
            .filter(|&other_start| other_start > start);
        let until = later_starts.fold(end, u64::min);
        // Earlier leases on these bytes are cut short, so that redirects go to the new holder.
        for lease in leases
            .iter_mut()
            .filter(|lease| lease.span.contains(&start))
        {
            lease.span.end = start;
        }
        if leases.len() == MAX_LEASES_PER_KEY {
            leases.pop_front();
        }
        leases.push_back(Lease {
            node: requester.clone(),
            span: start..until,
            granted_at: now,
        });
        self.order.push_back((now, target.key));
        LeaseReply::Grant { until }
    }

    fn expire(&mut self, now: Duration) {
        while let Some(&(granted_at, key)) = self.order.front()
            && (now - granted_at >= LEASE_LIFETIME || self.order.len() > MAX_LEASES)
        {
            self.order.pop_front();
            let Some(leases) = self.leases.get_mut(&key) else {
                continue;
            };
            leases.retain(|lease| lease.granted_at > granted_at);
            if leases.is_empty() {
                self.leases.remove(&key);
            }
        }
    }
}

/// Whether a node at this round trip can reply to a lease request within a query's deadline.
pub fn can_coordinate(round_trip: Duration, deadline: Duration) -> bool {
    round_trip < deadline * 4 / 5
}

/// The coordinator for a key, by rendezvous hashing: a node that joins or leaves moves only its own
/// keys.
pub fn coordinator_among<'a>(
    nodes: impl Iterator<Item = &'a NodeName>,
    key: u64,
) -> Option<&'a NodeName> {
    nodes.max_by_key(|name| name_hash(name.as_str().as_bytes(), key))
}

/// FNV-1a and the finaliser of SplitMix64. Every node and release must agree on this.
pub(super) fn name_hash(name: &[u8], seed: u64) -> u64 {
    let mut hash = name.iter().fold(seed, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    hash = (hash ^ hash >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    hash = (hash ^ hash >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    hash ^ hash >> 31
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request_lease(
        coordinator: &mut FetchCoordinator,
        requester: &str,
        span: Range<u64>,
        excluded: &[&str],
        seconds: u64,
    ) -> LeaseReply {
        let target = QueryTarget {
            key: 7,
            span,
            within_ms: None,
            excluded: excluded.iter().map(|&name| name.into()).collect(),
        };
        coordinator.handle_request(&requester.into(), &target, Duration::from_secs(seconds))
    }

    fn redirect(node: &str, is_recent: bool) -> LeaseReply {
        LeaseReply::Redirect(Redirect {
            node: node.into(),
            is_recent,
        })
    }

    #[test]
    fn a_redirect_is_followed_only_where_that_costs_no_more_than_the_deadline() {
        let ms = Duration::from_millis;
        let mut origin = OriginDelay::default();
        for _ in 0..100 {
            origin.add(ms(400));
        }
        let follows = |is_recent, rtt| {
            Redirect {
                node: "a".into(),
                is_recent,
            }
            .is_worth_following(ms(rtt), ms(50), ms(250), origin)
        };
        assert_eq!(
            [
                follows(true, 390),
                follows(true, 410),
                follows(false, 70),
                follows(false, 80)
            ],
            [true, false, true, false]
        );
    }

    #[test]
    fn each_byte_is_granted_to_one_node() {
        let mut coordinator = FetchCoordinator::default();
        assert_eq!(
            request_lease(&mut coordinator, "a", 50..60, &[], 0),
            LeaseReply::Grant { until: 60 }
        );
        assert_eq!(
            request_lease(&mut coordinator, "b", 0..100, &[], 0),
            LeaseReply::Grant { until: 50 }
        );
        assert_eq!(
            request_lease(&mut coordinator, "b", 50..100, &[], 1),
            redirect("a", true)
        );
        assert_eq!(
            request_lease(&mut coordinator, "c", 10..20, &[], 59),
            redirect("b", false)
        );
        assert_eq!(
            request_lease(&mut coordinator, "c", 10..99, &[], 60),
            LeaseReply::Grant { until: 99 }
        );
        assert_eq!(coordinator.order.len(), 1);
    }

    #[test]
    fn when_a_fetcher_fails_one_of_its_followers_takes_over() {
        let mut coordinator = FetchCoordinator::default();
        request_lease(&mut coordinator, "a", 0..100, &[], 0);
        assert_eq!(
            request_lease(&mut coordinator, "b", 40..100, &["a"], 1),
            LeaseReply::Grant { until: 100 }
        );
        assert_eq!(
            request_lease(&mut coordinator, "c", 40..100, &["a"], 1),
            redirect("b", true)
        );
        assert_eq!(
            request_lease(&mut coordinator, "d", 0..100, &[], 1),
            redirect("a", true)
        );
    }

    #[test]
    fn keys_spread_evenly_and_stay_put_when_another_node_leaves() {
        let names = ["a", "b", "c", "d"].map(NodeName::from);
        let among = |count: usize, key: u64| {
            coordinator_among(
                names[..count].iter(),
                key.wrapping_mul(0x9e37_79b9_7f4a_7c15),
            )
        };
        let on_first = (0..4000)
            .filter(|&key| among(4, key) == Some(&names[0]))
            .count();
        assert!((900..1100).contains(&on_first));
        assert!(
            (0..4000).all(|key| among(4, key) == Some(&names[3]) || among(4, key) == among(3, key))
        );
    }
}
