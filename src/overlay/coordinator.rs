//! Summaries lag, and a premiere misses everywhere at once. So each key has an coordinator, which
//! remembers who is fetching which bytes and lets one node at a time go to the origin for them.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{NodeName, OriginDelay};

/// Far longer than a summary takes to cross the tree.
const COORDINATOR_MEMORY: Duration = Duration::from_secs(60);
const SURE_FOR: Duration = Duration::from_secs(2);
const MAX_GRANTS: usize = 50_000;
const MAX_GRANTS_A_KEY: usize = 64;

/// The bytes that a query is about.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct QueryTarget {
    /// The key's fingerprint.
    pub key: u64,
    pub span: Range<u64>,
    /// If set, a copy that was fetched longer ago than this is of no use.
    pub within_ms: Option<u64>,
    /// Nodes that have failed the asker in this fetch.
    #[serde(rename = "shunned")]
    pub excluded: Vec<NodeName>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LeaseReply {
    /// Ask the origin for the bytes up to this offset. Another node has the next.
    Grant { until: u64 },
    #[serde(rename = "refer")]
    Redirect(Redirect),
}

/// Names the node that was last granted the bytes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Redirect {
    pub node: NodeName,
    /// The grant is so new that the node all but surely has them, or is fetching them.
    #[serde(rename = "is_sure")]
    pub is_recent: bool,
}

impl Redirect {
    /// A node that has the bytes is worth asking if it is nearer than the origin. One that may have
    /// evicted them must be able to say so in what is `left` of the query's deadline.
    pub fn is_worth_following(
        &self,
        round_trip: Duration,
        left: Duration,
        deadline: Duration,
        origin: OriginDelay,
    ) -> bool {
        round_trip
            <= if self.is_recent {
                deadline.max(origin.usual().unwrap_or(Duration::MAX))
            } else {
                left + deadline / 10
            }
    }
}

struct Grant {
    node: NodeName,
    span: Range<u64>,
    made: Duration,
}

#[derive(Default)]
pub struct FetchCoordinator {
    /// Oldest first.
    grants: HashMap<u64, VecDeque<Grant>>,
    order: VecDeque<(Duration, u64)>,
}

impl FetchCoordinator {
    pub fn rule(&mut self, asker: &NodeName, subject: &QueryTarget, now: Duration) -> LeaseReply {
        self.expire(now);
        let grants = self.grants.entry(subject.key).or_default();
        let Range { start, end } = subject.span;
        let is_new_enough = |grant: &Grant| {
            subject
                .within_ms
                .is_none_or(|ms| now - grant.made < Duration::from_millis(ms))
        };
        let serves = |grant: &&Grant| {
            grant.node != *asker && !subject.excluded.contains(&grant.node) && is_new_enough(grant)
        };
        if let Some(grant) = grants
            .iter()
            .rev()
            .filter(serves)
            .find(|grant| grant.span.contains(&start))
        {
            return LeaseReply::Redirect(Redirect {
                node: grant.node.clone(),
                is_recent: now - grant.made < SURE_FOR,
            });
        }
        let later = grants
            .iter()
            .filter(serves)
            .map(|grant| grant.span.start)
            .filter(|&later| later > start);
        let until = later.fold(end, u64::min);
        // Whoever was granted these bytes before no longer counts for them.
        for grant in grants
            .iter_mut()
            .filter(|grant| grant.span.contains(&start))
        {
            grant.span.end = start;
        }
        if grants.len() == MAX_GRANTS_A_KEY {
            grants.pop_front();
        }
        grants.push_back(Grant {
            node: asker.clone(),
            span: start..until,
            made: now,
        });
        self.order.push_back((now, subject.key));
        LeaseReply::Grant { until }
    }

    fn expire(&mut self, now: Duration) {
        while let Some(&(made, key)) = self.order.front()
            && (now - made >= COORDINATOR_MEMORY || self.order.len() > MAX_GRANTS)
        {
            self.order.pop_front();
            let Some(grants) = self.grants.get_mut(&key) else {
                continue;
            };
            grants.retain(|grant| grant.made > made);
            if grants.is_empty() {
                self.grants.remove(&key);
            }
        }
    }
}

/// Whether a node at this round trip can rule within a query's deadline.
pub fn can_coordinate(round_trip: Duration, deadline: Duration) -> bool {
    round_trip < deadline * 4 / 5
}

/// The coordinator for a key, by rendezvous hashing: a node that joins or leaves moves only its own keys.
pub fn coordinator_among<'a>(
    nodes: impl Iterator<Item = &'a NodeName>,
    key: u64,
) -> Option<&'a NodeName> {
    // FNV-1a and the finaliser of SplitMix64. Every node and release must agree on this.
    let score = |name: &&NodeName| {
        let mut hash = name.as_str().bytes().fold(key, |hash, byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        });
        hash = (hash ^ hash >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        hash = (hash ^ hash >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        hash ^ hash >> 31
    };
    nodes.max_by_key(score)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ask(
        coordinator: &mut FetchCoordinator,
        asker: &str,
        span: Range<u64>,
        excluded: &[&str],
        seconds: u64,
    ) -> LeaseReply {
        let subject = QueryTarget {
            key: 7,
            span,
            within_ms: None,
            excluded: excluded.iter().map(|&name| name.into()).collect(),
        };
        coordinator.rule(&asker.into(), &subject, Duration::from_secs(seconds))
    }

    fn refer(node: &str, is_recent: bool) -> LeaseReply {
        LeaseReply::Redirect(Redirect {
            node: node.into(),
            is_recent,
        })
    }

    #[test]
    fn a_referral_is_followed_only_where_that_costs_no_more_than_the_deadline() {
        let (ms, mut origin) = (Duration::from_millis, OriginDelay::default());
        (0..100).for_each(|_| origin.add(ms(400)));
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
            ask(&mut coordinator, "a", 50..60, &[], 0),
            LeaseReply::Grant { until: 60 }
        );
        assert_eq!(
            ask(&mut coordinator, "b", 0..100, &[], 0),
            LeaseReply::Grant { until: 50 }
        );
        assert_eq!(
            ask(&mut coordinator, "b", 50..100, &[], 1),
            refer("a", true)
        );
        assert_eq!(
            ask(&mut coordinator, "c", 10..20, &[], 59),
            refer("b", false)
        );
        assert_eq!(
            ask(&mut coordinator, "c", 10..99, &[], 60),
            LeaseReply::Grant { until: 99 }
        );
        assert_eq!(coordinator.order.len(), 1);
    }

    #[test]
    fn when_a_fetcher_fails_one_of_its_followers_takes_over() {
        let mut coordinator = FetchCoordinator::default();
        ask(&mut coordinator, "a", 0..100, &[], 0);
        assert_eq!(
            ask(&mut coordinator, "b", 40..100, &["a"], 1),
            LeaseReply::Grant { until: 100 }
        );
        assert_eq!(
            ask(&mut coordinator, "c", 40..100, &["a"], 1),
            refer("b", true)
        );
        assert_eq!(ask(&mut coordinator, "d", 0..100, &[], 1), refer("a", true));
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
        assert!(
            (900..1100).contains(
                &(0..4000)
                    .filter(|&key| among(4, key) == Some(&names[0]))
                    .count()
            )
        );
        assert!(
            (0..4000).all(|key| among(4, key) == Some(&names[3]) || among(4, key) == among(3, key))
        );
    }
}
