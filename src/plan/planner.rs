//! The state machine of a miss. It tries the disk, then peers, then the origin, for an object's first
//! bytes and its later ones alike.

use std::time::Duration;

use super::error::{BodyError, FetchError, PeerError, PeerErrorKind};
use super::facts::{Facts, StoredObject};
use super::origin_first::FirstFetch;
use super::origin_later::LaterFetch;
use super::peer_response::{self, Mismatch};
use super::pool_search::{Answered, Asked, HomeAccess, PoolSearch};
use super::reason::{Reason, fetched_again};
use super::search::{SearchStep, Wanted, fallback_for};
use super::step::{Action, Event, HomeResult, OriginHead, PeerHead, Step};
use super::tree_search::TreeSearch;
use crate::http_cache::{BodyRange, Span, WantedCopy};
use crate::overlay::{NodeName, QueryOutcome};
use crate::telemetry::{Causes, Fallback};

/// Decides every step of one miss. A miss begins with [`Event::NeedHeaders`] if the request found no
/// usable response, or with [`Event::NeedBytes`] if it found one that lacks some slices.
#[derive(Default)]
pub struct Planner {
    /// The bytes that the fill needs next. `None` while the request waits for headers.
    missing: Option<Span>,
    /// The start of the slice that the disk last failed to give.
    pub disk_failed_at: Option<u64>,
    search: Option<Search>,
    /// The peers whose bodies stopped short at `excluded_at`. Progress past that offset forgives them.
    excluded: Vec<NodeName>,
    excluded_at: u64,
    /// A peer was too slow in the middle of a body. If the origin was the cause, every home would be.
    avoids_homes: bool,
    /// Peers may be reading from this fill once it has asked the origin, so it must never wait on one
    /// of them again. That is why no two fills can wait on each other.
    has_asked_origin: bool,
    first: FirstFetch,
    later: LaterFetch,
    /// What the last [`Action::Store`] stored.
    stored: Option<Stored>,
}

enum Search {
    Tree(TreeSearch),
    Pool(Box<PoolSearch>),
}

enum Stored {
    StaleHeadFromPeer,
    FromPeer,
    FromOrigin(BodyRange),
}

impl Planner {
    pub fn next(&mut self, facts: &Facts, event: Event) -> Step {
        let asked = match &self.search {
            Some(Search::Pool(search)) => search.asked(),
            _ => Asked::Nobody,
        };
        let answered = match &event {
            Event::PeerResponded(response) => Some(Answered::Usefully(response.home)),
            Event::PeerPassed(_) => Some(Answered::Usefully(Some(HomeResult::Miss))),
            Event::PeerFailed(_) | Event::QueryEnded(_) => Some(Answered::Otherwise),
            _ => None,
        };
        let mut step = self.decide(facts, event);
        let needs_origin = step.reason == Reason::PeerCopyIsStale
            || matches!(step.action, Action::FetchFromOrigin(_));
        if let Some(answered) = answered {
            step.observation = asked.observe(if needs_origin {
                Answered::Otherwise
            } else {
                answered
            });
        }
        step
    }

    fn decide(&mut self, facts: &Facts, event: Event) -> Step {
        if let Event::NeedBytes {
            missing,
            is_on_disk,
        } = &event
        {
            self.missing = Some(missing.clone());
            if *is_on_disk && self.disk_failed_at != Some(missing.start) {
                return Step::new(Action::ReadDisk, Reason::OnDisk);
            }
        }
        // After a purge, the same validator may stand for other bytes, so nothing more is fetched.
        if let Some((object, _)) = self.fill(facts)
            && let Some(invalidation) = object.invalidation
        {
            return Step::give_up(invalidation);
        }
        match event {
            Event::NeedHeaders { is_leader } => {
                self.first.range = facts.request.first_range(facts.slicing);
                if is_leader {
                    self.search_peers(facts)
                } else {
                    self.ask_origin(facts, None, Reason::OriginOnly)
                }
            }
            Event::NeedBytes { .. } => self.search_peers(facts),
            Event::DiskFailed(error) => {
                self.disk_failed_at = self.missing.as_ref().map(|missing| missing.start);
                Step::new(Action::Retry(Duration::ZERO), Fallback::DiskFailed)
                    .because(Causes(&error))
            }
            Event::QueryEnded(outcome) => self.on_query_ended(facts, outcome),
            Event::PeerFailed(error) => self.on_peer_failed(facts, &error).because(error),
            Event::PeerPassed(pass) => peer_response::pass(facts, pass),
            Event::PeerResponded(response) => self.on_peer_response(facts, *response),
            Event::OriginResponded(response) => self.on_origin_response(facts, response),
            Event::OriginFailed(error) => match self.fill(facts) {
                Some((object, missing)) => self.later.on_failure(object, missing.start, error),
                None => Step::give_up(error),
            },
            Event::Stored => self.on_stored(facts),
            Event::BodyFailed { error, position } => self.on_body_failed(facts, error, position),
        }
    }

    /// The object being filled and its missing bytes; `None` while the request waits for headers.
    fn fill<'a>(&self, facts: &'a Facts) -> Option<(&'a StoredObject, Span)> {
        Some((facts.object.as_ref()?, self.missing.clone()?))
    }

    fn search_peers(&mut self, facts: &Facts) -> Step {
        let Some((cluster, wanted)) = facts.cluster_with_peers().zip(self.wanted(facts)) else {
            return self.ask_origin(facts, None, Reason::OriginOnly);
        };
        let next;
        if let Some(sources) = cluster.pool_sources() {
            let access = self.home_access(facts, &wanted.span);
            let mut search = Box::new(PoolSearch::new(wanted, sources, access));
            next = search.start(cluster);
            self.search = Some(Search::Pool(search));
        } else {
            let mut search = TreeSearch::new(wanted, cluster, facts.now);
            next = search.start(cluster, facts.now);
            self.search = Some(Search::Tree(search));
        }
        self.follow_search(facts, next)
    }

    /// What to ask of the peers; `None` if only the origin will do.
    fn wanted(&mut self, facts: &Facts) -> Option<Wanted> {
        if let Some((object, missing)) = self.fill(facts) {
            let is_shared = object.version.has_strong_validator()
                && !object.head.vary_key.varies_on_credentials();
            if !is_shared || self.has_asked_origin {
                return None;
            }
            self.forgive_peers(missing.start);
            return Some(Wanted {
                span: missing,
                copy: WantedCopy::Of(object.version),
                checked_within: None,
                excluded: self.excluded.clone(),
            });
        }
        if !facts.may_use_peers() {
            return None;
        }
        let stale = facts.revalidatable();
        Some(Wanted {
            span: self.first.range.clone().unwrap_or(0..u64::MAX),
            copy: WantedCopy::Fresh {
                held: stale.map(|stale| stale.version),
            },
            checked_within: stale.map(|stale| stale.head.freshness.lifetime),
            excluded: Vec::new(),
        })
    }

    fn home_access(&self, facts: &Facts, span: &Span) -> HomeAccess {
        if facts.request.has_credentials() || self.avoids_homes {
            return HomeAccess::Forbidden;
        }
        if self.missing.is_some() {
            return HomeAccess::Span(span.clone());
        }
        // A home that lacks the object must not fetch all of it only to confirm this node's copy.
        let slice_end = span.start.saturating_add(facts.slicing.size);
        match facts.revalidatable() {
            Some(stale) if stale.is_seekable() && stale.length > Some(slice_end) => {
                HomeAccess::Span(span.start..slice_end)
            }
            _ => HomeAccess::ViewersRequest,
        }
    }

    fn on_query_ended(&mut self, facts: &Facts, outcome: QueryOutcome) -> Step {
        let next = match (&mut self.search, facts.cluster_with_peers()) {
            (Some(Search::Tree(search)), Some(cluster)) => {
                search.on_query_ended(outcome, cluster, facts.now)
            }
            (Some(Search::Pool(search)), Some(cluster)) => search.on_query_ended(outcome, cluster),
            _ => SearchStep::use_origin(Reason::OriginOnly),
        };
        self.follow_search(facts, next)
    }

    fn on_peer_failed(&mut self, facts: &Facts, error: &PeerError) -> Step {
        let next = match (&mut self.search, facts.cluster_with_peers()) {
            (Some(Search::Tree(search)), Some(_)) => search.on_peer_failed(error, facts.now),
            (Some(Search::Pool(search)), Some(cluster)) => search.on_peer_failed(error, cluster),
            _ => SearchStep::use_origin(fallback_for(error)),
        };
        self.follow_search(facts, next)
    }

    fn follow_search(&mut self, facts: &Facts, next: SearchStep) -> Step {
        match next {
            SearchStep::Continue(step) => step,
            SearchStep::UseOrigin { until, reason } => {
                let until = self.stop_before_peers(facts, until);
                self.ask_origin(facts, until, reason)
            }
        }
    }

    /// Shortens the bytes to fetch so that they end at `until`, or at a block that a peer stores.
    /// Returns where a running fill must stop.
    fn stop_before_peers(&mut self, facts: &Facts, until: Option<u64>) -> Option<u64> {
        let slicing = facts.slicing;
        if let Some((object, missing)) = self.fill(facts) {
            let until = until.filter(|_| object.is_seekable())?;
            let end = slicing
                .aligned(&(missing.start..until.max(missing.start + 1)))
                .end;
            self.missing = Some(missing.start..missing.end.min(end));
            return Some(end);
        }
        let range = self.first.range.clone().unwrap_or(0..u64::MAX);
        let next_owned = facts
            .cluster
            .and_then(|cluster| cluster.next_owned(range.start));
        let until = until
            .unwrap_or(u64::MAX)
            .min(next_owned.unwrap_or(u64::MAX));
        if range.start < until && until < range.end {
            self.first.range = Some(slicing.aligned(&(range.start..until)));
        }
        None
    }

    fn ask_origin(&mut self, facts: &Facts, fill_until: Option<u64>, reason: Reason) -> Step {
        self.search = None;
        self.has_asked_origin = true;
        match self.fill(facts) {
            Some((object, missing)) => self.later.start(facts, object, missing, fill_until, reason),
            None => self.first.start(facts, reason),
        }
    }

    fn on_peer_response(&mut self, facts: &Facts, response: PeerHead) -> Step {
        let checked = match self.fill(facts) {
            Some((object, missing)) => peer_response::check_later(object, missing.start, response),
            None => peer_response::check_first(facts, response),
        };
        match checked {
            Ok(step) => {
                let is_stale = step.reason == Reason::PeerCopyIsStale;
                self.stored = Some(if is_stale {
                    Stored::StaleHeadFromPeer
                } else {
                    Stored::FromPeer
                });
                step
            }
            Err(mismatch) => {
                let fallback = if mismatch == Mismatch::Stale {
                    Fallback::PeerStale
                } else {
                    Fallback::PeerMismatch
                };
                self.ask_origin(facts, None, fallback.into())
                    .because(mismatch)
            }
        }
    }

    fn on_origin_response(&mut self, facts: &Facts, response: OriginHead) -> Step {
        if let Some((object, missing)) = self.fill(facts) {
            return self
                .later
                .on_response(facts, object, missing.start, response);
        }
        let step = self.first.on_response(facts, response);
        if let Action::Store(object) = &step.action {
            self.stored = Some(Stored::FromOrigin(object.body_range.clone()));
        }
        step
    }

    /// An object that was purged or outdated on its way here can take no further response, so it
    /// serves the viewer only if this response is sure to bring every byte.
    fn on_stored(&mut self, facts: &Facts) -> Step {
        let (Some(stored), Some(object)) = (self.stored.take(), &facts.object) else {
            return Step::give_up(FetchError::local("nothing was stored"));
        };
        let wanted = facts.request.bounding_range(&object.head, object.length);
        match (stored, object.invalidation) {
            (Stored::StaleHeadFromPeer, _) => self.ask_origin(facts, None, Reason::PeerCopyIsStale),
            (Stored::FromOrigin(body_range), Some(_))
                if wanted.is_none_or(|wanted| body_range.covers(&wanted)) =>
            {
                Step::new(Action::Serve, Reason::Valid)
            }
            (_, Some(invalidation)) => {
                self.ask_origin(facts, None, fetched_again(invalidation).into())
            }
            (_, None) => Step::new(Action::Serve, Reason::Valid),
        }
    }

    fn on_body_failed(&mut self, facts: &Facts, error: BodyError, position: u64) -> Step {
        match (error, &facts.object) {
            (BodyError::Peer(error), _) => {
                self.forgive_peers(position);
                self.excluded.push(error.peer.clone());
                self.avoids_homes |= error.kind == PeerErrorKind::Slow;
                Step::new(Action::Retry(Duration::ZERO), fallback_for(&error)).because(error)
            }
            (BodyError::Other(error), Some(object)) => {
                self.later.on_failure(object, position, error)
            }
            (BodyError::Other(error), None) => Step::give_up(error),
        }
    }

    fn forgive_peers(&mut self, position: u64) {
        if position > self.excluded_at {
            self.excluded.clear();
            self.excluded_at = position;
        }
    }
}
