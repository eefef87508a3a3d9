//! Chooses the peer to fetch from: a block's owner, then whoever a query finds. Every wait is short,
//! because the origin is always there to turn to.

use std::time::Duration;

use super::error::{PeerError, PeerErrorKind};
use super::facts::Cluster;
use super::reason::Reason;
use super::step::{Action, PeerQuery, PeerRequest, Step};
use crate::http_cache::{Span, WantedCopy};
use crate::overlay::{MAX_HOLDERS, NodeName, QueryOutcome};
use crate::telemetry::Fallback;

/// One search for one span of bytes.
pub(super) struct PeerSearch {
    span: Span,
    copy: WantedCopy,
    checked_within: Option<Duration>,
    /// The peers that have failed this fetch. Each costs one of the `MAX_HOLDERS` tries.
    excluded: Vec<NodeName>,
    deadline: Duration,
    /// When the time for queries is up.
    ends: Duration,
    /// When the last fetch from a peer began.
    fetch_began: Duration,
    is_asking_owner: bool,
}

/// What a search wants done next.
pub(super) enum SearchStep {
    Continue(Step),
    /// It is over. This node is to ask the origin, for the bytes before `until` if that is given.
    UseOrigin {
        until: Option<u64>,
        reason: Reason,
    },
}

pub(super) fn fallback_for(error: &PeerError) -> Fallback {
    match error.kind {
        PeerErrorKind::Miss => Fallback::PeerMiss,
        PeerErrorKind::Slow => Fallback::PeerSlow,
        PeerErrorKind::Failed => Fallback::PeerFailed,
    }
}

impl PeerSearch {
    pub fn new(
        span: Span,
        copy: WantedCopy,
        checked_within: Option<Duration>,
        excluded: Vec<NodeName>,
        cluster: &dyn Cluster,
        now: Duration,
    ) -> Self {
        let deadline = cluster.query_deadline();
        let ends = now + deadline;
        Self {
            span,
            copy,
            checked_within,
            excluded,
            deadline,
            ends,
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
                    SearchStep::UseOrigin {
                        until: None,
                        reason: Fallback::PeerTooFar.into(),
                    }
                }
            }
            QueryOutcome::Origin { until, timed_out } => {
                let reason = if timed_out {
                    Fallback::QueryTimeout.into()
                } else {
                    Reason::NoPeerHasIt
                };
                SearchStep::UseOrigin {
                    until: Some(until),
                    reason,
                }
            }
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
            self.excluded.push(error.peer.clone());
        }
        self.is_asking_owner = false;
        self.query(fallback_for(error).into(), now)
    }

    /// The nearest owner of the block, if being wrong about it would leave time for a query.
    fn nearest_owner(&self, cluster: &dyn Cluster) -> Option<NodeName> {
        if self.checked_within.is_some() {
            return None;
        }
        let owners = cluster.owners(self.span.start).into_iter();
        let (round_trip, owner) = owners
            .filter(|owner| !self.excluded.contains(owner))
            .filter_map(|owner| Some((cluster.round_trip(&owner)?, owner)))
            .min()?;
        if round_trip <= self.deadline / 2 {
            Some(owner)
        } else {
            None
        }
    }

    fn query(&self, reason: Reason, now: Duration) -> SearchStep {
        if now > self.ends || self.excluded.len() >= MAX_HOLDERS {
            let reason = if reason == Reason::PeersMayHaveIt {
                Reason::NoPeerHasIt
            } else {
                reason
            };
            return SearchStep::UseOrigin {
                until: None,
                reason,
            };
        }
        let query = PeerQuery {
            span: self.span.clone(),
            copy: self.copy,
            checked_within: self.checked_within,
            excluded: self.excluded.clone(),
            deadline: self.deadline,
            timeout: self.ends - now,
        };
        SearchStep::Continue(Step::new(Action::Query(query), reason))
    }

    fn fetch(&mut self, peer: NodeName, reason: Reason, now: Duration) -> SearchStep {
        self.fetch_began = now;
        let request = PeerRequest {
            peer,
            span: self.span.clone(),
            copy: self.copy,
            is_owner: self.is_asking_owner,
        };
        SearchStep::Continue(Step::new(Action::FetchFromPeer(request), reason))
    }
}
