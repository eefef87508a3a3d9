//! Chooses the peer to fetch from under every placement but `pool`: a block's owner, then whoever a
//! query finds. Every wait is short, because the origin is always there to turn to.

use std::time::Duration;

use super::error::{PeerError, PeerErrorKind};
use super::facts::Cluster;
use super::reason::Reason;
use super::search::{SearchStep, Wanted, fallback_for};
use super::step::{Action, PeerQuery, PeerRequest, PeerRole, QueryScope, Step};
use crate::eviction::Worth;
use crate::overlay::{MAX_HOLDERS, NodeName, QueryOutcome};
use crate::telemetry::Fallback;

/// One search for one span of bytes.
pub(super) struct TreeSearch {
    wanted: Wanted,
    deadline: Duration,
    /// When the time for queries is up.
    ends: Duration,
    /// When the last fetch from a peer began.
    fetch_began: Duration,
    is_asking_owner: bool,
}

impl TreeSearch {
    pub fn new(wanted: Wanted, cluster: &dyn Cluster, now: Duration) -> Self {
        let deadline = cluster.query_deadline();
        Self {
            wanted,
            deadline,
            ends: now + deadline,
            fetch_began: now,
            is_asking_owner: false,
        }
    }

    pub fn start(&mut self, cluster: &dyn Cluster, now: Duration) -> SearchStep {
        if let Some(owner) = self.nearest_owner(cluster) {
            self.is_asking_owner = true;
            return self.fetch(owner, Reason::PeerOwnsIt, now);
        }
        self.query(Reason::PeersMayHaveIt, now)
    }

    pub fn on_query_ended(
        &mut self,
        outcome: QueryOutcome,
        cluster: &dyn Cluster,
        now: Duration,
    ) -> SearchStep {
        match outcome {
            QueryOutcome::Offered(peer) => self.fetch(peer, Reason::PeerOffered, now),
            QueryOutcome::Redirected(redirect) => {
                let round_trip = cluster.round_trip(&redirect.node).unwrap_or_default();
                let time_left = self.ends.saturating_sub(now);
                if redirect.is_worth_following(
                    round_trip,
                    time_left,
                    self.deadline,
                    cluster.origin_delay(),
                ) {
                    self.fetch(redirect.node, Reason::PeerFetchedIt, now)
                } else {
                    SearchStep::use_origin(Fallback::PeerTooFar)
                }
            }
            QueryOutcome::Origin { until, timed_out } => SearchStep::leased(until, timed_out),
        }
    }

    pub fn on_peer_failed(&mut self, error: &PeerError, now: Duration) -> SearchStep {
        // The time that a dead peer wasted is given back. When it fails many nodes at once, the
        // coordinator must still choose one of them to replace it.
        if error.kind == PeerErrorKind::Failed {
            self.ends += now.saturating_sub(self.fetch_began);
        }
        // An owner that lacks the bytes is not excluded, since it may be the next to fetch them.
        if !self.is_asking_owner {
            self.wanted.excluded.push(error.peer.clone());
        }
        self.is_asking_owner = false;
        self.query(fallback_for(error).into(), now)
    }

    /// The nearest owner of the block, if being wrong about it would leave time for a query.
    fn nearest_owner(&self, cluster: &dyn Cluster) -> Option<NodeName> {
        if self.wanted.checked_within.is_some() {
            return None;
        }
        let owners = cluster.owners(self.wanted.span.start).into_iter();
        let (round_trip, owner) = owners
            .filter(|owner| !self.wanted.excluded.contains(owner))
            .filter_map(|owner| Some((cluster.round_trip(&owner)?, owner)))
            .min()?;
        if round_trip <= self.deadline / 2 {
            Some(owner)
        } else {
            None
        }
    }

    fn query(&self, reason: Reason, now: Duration) -> SearchStep {
        let wanted = &self.wanted;
        if now > self.ends || wanted.excluded.len() >= MAX_HOLDERS {
            return SearchStep::use_origin(if reason == Reason::PeersMayHaveIt {
                Reason::NoPeerHasIt
            } else {
                reason
            });
        }
        let query = PeerQuery {
            span: wanted.span.clone(),
            copy: wanted.copy,
            scope: match wanted.checked_within {
                Some(_) => QueryScope::Lease,
                None => QueryScope::Tree,
            },
            coordinator: None,
            checked_within: wanted.checked_within,
            excluded: wanted.excluded.clone(),
            deadline: self.deadline,
            timeout: self.ends - now,
        };
        SearchStep::Continue(Step::new(Action::Query(query), reason))
    }

    fn fetch(&mut self, peer: NodeName, reason: Reason, now: Duration) -> SearchStep {
        self.fetch_began = now;
        let request = PeerRequest {
            peer,
            span: self.wanted.span.clone(),
            copy: self.wanted.copy,
            role: if self.is_asking_owner {
                PeerRole::Owner
            } else {
                PeerRole::Holder
            },
            worth: Worth::FULL,
        };
        SearchStep::Continue(Step::new(Action::FetchFromPeer(request), reason))
    }
}
