//! A node's side: when it last heard from a leader and from its peers, and what it may serve.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::NodeName;

const MINUTE: Duration = Duration::from_secs(60);
/// After this long without a response, a leader or a peer counts as lost.
const LOST_AFTER: Duration = Duration::from_secs(3);
/// A node that has had no leader for this long counts toward its peers' majorities.
const COUNTS_AFTER: Duration = MINUTE.saturating_mul(30);
/// How long a peer's response counts. In a large cluster, a far peer is pinged only now and then.
const RESPONSE_LIFETIME: Duration = MINUTE.saturating_mul(5);
/// A node without a majority stops serving from its cache this long after it lost the leader,
const EXPIRES_AFTER: Duration = MINUTE.saturating_mul(50);
/// or this long after it lost the majority, if that is later.
const MAJORITY_GRACE: Duration = MINUTE.saturating_mul(10);

/// What a heartbeat tells the roster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContactReport {
    /// The number of members that the node knows of, if it is one of them.
    pub cluster_size: Option<usize>,
    pub has_lost_leader: bool,
}

/// What a node that is out of touch must do about its cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// It has probably missed purges. It is to fetch again what it has cached so far.
    CutOff,
    /// The manager may soon forget it. It is to serve nothing from its cache until a leader responds.
    Expired,
}

/// Times are durations since any fixed moment.
#[derive(Default)]
pub struct Contact {
    /// When the last heartbeat that a leader answered was sent.
    leader_at: Option<Duration>,
    /// The largest size that the manager may have on record for this node.
    cluster_size: Option<usize>,
    peer_at: Duration,
    /// When each peer last said that it counts.
    leaderless_peers: BTreeMap<NodeName, Duration>,
    majority_at: Option<Duration>,
    is_behind: bool,
    loss: Option<Loss>,
}

impl Contact {
    /// The report for a heartbeat that is about to be sent.
    pub fn report(&mut self, cluster_size: Option<usize>, now: Duration) -> ContactReport {
        // Without a size that a leader has confirmed, the manager expects no majority of this node.
        self.cluster_size = self.cluster_size.max(self.cluster_size.and(cluster_size));
        ContactReport {
            cluster_size,
            has_lost_leader: self.is_leaderless_for(LOST_AFTER, now),
        }
    }

    pub fn leader_responded(&mut self, report: ContactReport, sent_at: Duration) {
        *self = Self {
            leader_at: Some(sent_at),
            cluster_size: report.cluster_size,
            peer_at: self.peer_at,
            ..Self::default()
        };
    }

    /// `counts` is the peer's own [`Self::counts`]. `is_ahead` says that it has purges which it could not send.
    pub fn peer_responded(&mut self, peer: &NodeName, counts: bool, is_ahead: bool, now: Duration) {
        self.peer_at = now;
        self.is_behind |= is_ahead;
        if counts {
            self.leaderless_peers.insert(peer.clone(), now);
        }
    }

    /// Whether this node counts toward its peers' majorities.
    pub fn counts(&self, now: Duration) -> bool {
        self.is_leaderless_for(COUNTS_AFTER, now) && self.loss != Some(Loss::Expired)
    }

    /// Whether a manager names this node as pending in any purge that it misses.
    pub fn is_on_roster(&self) -> bool {
        self.leader_at.is_some() && self.loss != Some(Loss::Expired)
    }

    fn is_leaderless_for(&self, time: Duration, now: Duration) -> bool {
        self.leader_at
            .is_some_and(|leader_at| now > leader_at + time)
    }

    /// Returns each loss once, when it begins.
    pub fn check(&mut self, now: Duration) -> Option<Loss> {
        self.leaderless_peers
            .retain(|_, at| now < *at + RESPONSE_LIFETIME);
        if self
            .cluster_size
            .is_some_and(|size| 2 * (self.leaderless_peers.len() + 1) > size)
        {
            self.majority_at = Some(now);
        }
        let has_majority = self.majority_at.is_some_and(|at| now < at + MAJORITY_GRACE);
        let is_alone = self.cluster_size > Some(1) && now > self.peer_at + LOST_AFTER;
        let loss = match self.loss {
            Some(Loss::Expired) => return None,
            _ if self.is_leaderless_for(EXPIRES_AFTER, now) && !has_majority => Loss::Expired,
            None if self.is_leaderless_for(LOST_AFTER, now) && (is_alone || self.is_behind) => {
                Loss::CutOff
            }
            _ => return None,
        };
        self.loss = Some(loss);
        self.loss
    }
}
