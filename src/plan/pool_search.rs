//! Chooses the peer to fetch from under `pool`. In order, it tries the best holder that summaries
//! name, a query toward the other holders, the key's homes, and a lease.
//!
//! A request with credentials skips the homes, since only this node may send it to the origin. The
//! lease is how such requests still cost one copy. A home takes its own lease too, which costs it
//! no message.

use std::time::Duration;

use super::error::{PeerError, PeerErrorKind};
use super::facts::Cluster;
use super::reason::Reason;
use super::search::{SearchStep, Wanted, fallback_for};
use super::step::{Action, HomeResult, PeerQuery, PeerRequest, PeerRole, QueryScope, Step};
use crate::http_cache::Span;
use crate::overlay::pool::{Forwarded, Observation, Source, Sources};
use crate::overlay::{MAX_HOLDERS, NodeName, QueryOutcome};
use crate::telemetry::Fallback;

/// An older lease is of no use, since summaries have had time to tell of its bytes.
const LEASE_LIFETIME: Duration = Duration::from_secs(5);

/// Whether and how a request may be sent to a home.
pub(super) enum HomeAccess {
    /// As the viewer made it.
    ViewersRequest,
    /// As a request for this span.
    Span(Span),
    Forbidden,
}

/// One search for one span of bytes.
pub(super) struct PoolSearch {
    wanted: Wanted,
    sources: Sources,
    access: HomeAccess,
    /// The query along the tree that is still to be tried.
    query: Option<QueryScope>,
    asked: Asked,
    /// The peers that lacked the bytes or declined. Unlike those that failed, a home may still ask them.
    tried: Vec<NodeName>,
}

/// What the search is waiting for. Times are shares of the origin's delay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Asked {
    Nobody,
    /// A peer whose summary lists the key.
    Holder {
        round_trip: f64,
    },
    /// A peer that a query or a lease named.
    Found {
        round_trip: f64,
    },
    Home {
        round_trip: f64,
        way: f64,
    },
    Tree,
    Coordinator {
        round_trip: f64,
    },
}

/// How a question to a peer was answered.
#[derive(Clone, Copy)]
pub(super) enum Answered {
    /// With a response that the viewer can have. A home says where it got that.
    Usefully(Option<HomeResult>),
    Otherwise,
}

impl Asked {
    pub fn observe(self, answered: Answered) -> Option<Observation> {
        let gain = |round_trip: f64| match answered {
            Answered::Usefully(_) => 1.0 - round_trip,
            Answered::Otherwise => -round_trip,
        };
        Some(match (self, answered) {
            (Self::Nobody | Self::Tree, _) => return None,
            (Self::Holder { round_trip }, _) => Observation::Holder {
                was_right: matches!(answered, Answered::Usefully(_)),
                gain: gain(round_trip),
            },
            (Self::Home { way, .. }, Answered::Usefully(Some(HomeResult::Miss))) => {
                Observation::Other { gain: 1.0 - way }
            }
            (Self::Home { round_trip, .. } | Self::Found { round_trip }, _) => Observation::Other {
                gain: gain(round_trip),
            },
            (Self::Coordinator { round_trip: 0.0 }, _) => Observation::Direct,
            (Self::Coordinator { round_trip }, _) => Observation::Other { gain: -round_trip },
        })
    }
}

impl PoolSearch {
    pub fn new(mut wanted: Wanted, mut sources: Sources, access: HomeAccess) -> Self {
        if wanted.checked_within.is_some() {
            sources.holders.clear();
            sources.holders_to_query.clear();
        }
        sources
            .holders
            .retain(|holder| !wanted.excluded.contains(&holder.name));
        if let Some(forwarded) = &sources.forwarded {
            wanted.excluded.extend_from_slice(&forwarded.excluded);
        }
        Self {
            wanted,
            sources,
            access,
            query: None,
            asked: Asked::Nobody,
            tried: Vec::new(),
        }
    }

    /// What the search is waiting for. The node that took the viewer's request accounts for all of its way.
    pub fn asked(&self) -> Asked {
        match self.sources.forwarded {
            Some(_) => Asked::Nobody,
            None => self.asked,
        }
    }

    pub fn start(&mut self, cluster: &dyn Cluster) -> SearchStep {
        if cluster.floods()
            && self.wanted.checked_within.is_none()
            && self.sources.forwarded.is_none()
        {
            self.query = Some(QueryScope::Tree);
            return self.advance(None, cluster);
        }
        let Some(holder) = self.sources.holders.first().cloned() else {
            return self.advance(None, cluster);
        };
        // If the home's summary is wrong, the home fetches the bytes, and no time is lost.
        if self.next_home().is_some_and(|(home, _)| *home == holder) {
            return self.advance(None, cluster);
        }
        let mut others = std::mem::take(&mut self.sources.holders_to_query);
        others.retain(|other| *other != holder.name && !self.wanted.excluded.contains(other));
        if !others.is_empty() {
            self.query = Some(QueryScope::Holders(others));
        }
        // A wrong guess at a far peer leaves no time for a detour. One at a near peer must not cost
        // the origin a second copy.
        if self.sources.direct + holder.round_trip > self.sources.limit {
            self.sources.limit = self.sources.limit.min(self.sources.direct);
        }
        let round_trip = self.sources.share_of_direct(holder.round_trip);
        self.asked = Asked::Holder { round_trip };
        self.fetch(holder, PeerRole::Holder, Reason::PeerListsIt)
    }

    pub fn on_query_ended(&mut self, outcome: QueryOutcome, cluster: &dyn Cluster) -> SearchStep {
        let (peer, reason) = match outcome {
            QueryOutcome::Offered(peer) => (peer, Reason::PeerOffered),
            QueryOutcome::Redirected(redirect) => (redirect.node, Reason::PeerFetchedIt),
            QueryOutcome::Origin { until, timed_out } if self.asked != Asked::Tree => {
                return SearchStep::leased(until, timed_out);
            }
            QueryOutcome::Origin { timed_out, .. } => {
                return self.advance(timed_out.then_some(Fallback::QueryTimeout), cluster);
            }
        };
        match self.source(peer, cluster) {
            Some(source) => {
                let round_trip = self.sources.share_of_direct(source.round_trip);
                self.asked = Asked::Found { round_trip };
                self.fetch(source, PeerRole::Holder, reason)
            }
            None if self.asked == Asked::Tree => self.advance(Some(Fallback::PeerTooFar), cluster),
            None => SearchStep::use_origin(Fallback::PeerTooFar),
        }
    }

    pub fn on_peer_failed(&mut self, error: &PeerError, cluster: &dyn Cluster) -> SearchStep {
        let fallback = fallback_for(error);
        let was_home = matches!(self.asked, Asked::Home { .. });
        match &error.kind {
            // The origin failed the home or is slow, and would do the same to the next home.
            PeerErrorKind::Miss | PeerErrorKind::Slow if was_home => {
                return SearchStep::use_origin(fallback);
            }
            PeerErrorKind::Slow | PeerErrorKind::Failed => {
                self.wanted.excluded.push(error.peer.clone())
            }
            PeerErrorKind::Miss => self.tried.push(error.peer.clone()),
            PeerErrorKind::Declined(passed_to) => {
                self.sources
                    .homes
                    .retain(|(home, _)| home.name != error.peer);
                self.tried.push(error.peer.clone());
                if let Some(next) = passed_to
                    .clone()
                    .and_then(|next| self.source(next, cluster))
                {
                    let way = next.round_trip;
                    self.sources.homes.insert(0, (next, way));
                }
            }
        }
        self.advance(Some(fallback), cluster)
    }

    /// A peer that another node has named, if it is no further than this miss may go.
    fn source(&self, name: NodeName, cluster: &dyn Cluster) -> Option<Source> {
        let round_trip = cluster.round_trip(&name)?;
        if round_trip > self.sources.limit.max(self.sources.direct) {
            return None;
        }
        Some(Source { name, round_trip })
    }

    fn next_home(&self) -> Option<&(Source, Duration)> {
        if matches!(self.access, HomeAccess::Forbidden) {
            return None;
        }
        let mut homes = self.sources.homes.iter();
        homes.find(|(home, way)| {
            !self.wanted.excluded.contains(&home.name)
                && self.sources.is_on_the_way(home.round_trip, *way)
        })
    }

    /// Takes the next choice. `fallback` says why the last one failed.
    fn advance(&mut self, fallback: Option<Fallback>, cluster: &dyn Cluster) -> SearchStep {
        let reason = |ordinary| fallback.map_or(ordinary, Reason::Fallback);
        if self.wanted.excluded.len() + self.tried.len() >= MAX_HOLDERS {
            return SearchStep::use_origin(reason(Reason::NoPeerHasIt));
        }
        if let Some(scope) = self.query.take() {
            self.asked = Asked::Tree;
            return self.query(
                scope,
                self.sources.own.clone(),
                reason(Reason::PeersMayHaveIt),
                cluster,
            );
        }
        if let Some((home, way)) = self.next_home().cloned() {
            self.asked = Asked::Home {
                round_trip: self.sources.share_of_direct(home.round_trip),
                way: self.sources.share_of_direct(way),
            };
            let role = PeerRole::Home {
                forwarded: Forwarded {
                    time_left: self.sources.limit.saturating_sub(home.round_trip),
                    excluded: self.wanted.excluded.clone(),
                },
                is_viewers_request: matches!(self.access, HomeAccess::ViewersRequest),
            };
            return self.fetch(home, role, reason(Reason::PeerIsHome));
        }
        let mut coordinator = &self.sources.coordinator;
        if !matches!(self.access, HomeAccess::Forbidden)
            || self.wanted.excluded.contains(&coordinator.name)
        {
            coordinator = &self.sources.own;
        }
        let round_trip = self.sources.share_of_direct(coordinator.round_trip);
        self.asked = Asked::Coordinator { round_trip };
        self.query(
            QueryScope::Lease,
            coordinator.clone(),
            reason(Reason::NoHome),
            cluster,
        )
    }

    fn query(
        &self,
        scope: QueryScope,
        coordinator: Source,
        reason: Reason,
        cluster: &dyn Cluster,
    ) -> SearchStep {
        let wanted = &self.wanted;
        let deadline = cluster.query_deadline() + coordinator.round_trip;
        let query = PeerQuery {
            span: wanted.span.clone(),
            copy: wanted.copy,
            scope,
            coordinator: Some(coordinator.name),
            checked_within: Some(
                wanted
                    .checked_within
                    .unwrap_or(Duration::MAX)
                    .min(LEASE_LIFETIME),
            ),
            excluded: [&wanted.excluded[..], &self.tried].concat(),
            deadline,
            timeout: deadline,
        };
        SearchStep::Continue(Step::new(Action::Query(query), reason))
    }

    fn fetch(&self, peer: Source, role: PeerRole, reason: Reason) -> SearchStep {
        let span = match (&role, &self.access) {
            (PeerRole::Home { .. }, HomeAccess::Span(span)) => span,
            _ => &self.wanted.span,
        };
        let request = PeerRequest {
            peer: peer.name,
            span: span.clone(),
            copy: self.wanted.copy,
            role,
            worth: self.sources.worth(peer.round_trip),
        };
        SearchStep::Continue(Step::new(Action::FetchFromPeer(request), reason))
    }
}
