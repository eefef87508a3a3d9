//! The state machine of a miss. It tries the disk, then peers, then the origin, for an object's first
//! bytes and its later ones alike.

use std::time::Duration;

use super::error::{BodyError, FetchError};
use super::facts::{Facts, StoredObject};
use super::origin_first::FirstFetch;
use super::origin_later::LaterFetch;
use super::peer_response::{self, Mismatch};
use super::peer_search::{PeerSearch, SearchStep, fallback_for};
use super::reason::{Reason, fetched_again};
use super::step::{Action, Event, OriginHead, PeerHead, Step};
use crate::http_cache::{BodyRange, Span, WantedCopy};
use crate::overlay::NodeName;
use crate::telemetry::{Causes, Fallback};

/// Decides every step of one miss. A miss begins with [`Event::NeedHeaders`] if the request found no
/// usable response, or with [`Event::NeedBytes`] if it found one that lacks some slices.
#[derive(Default)]
pub struct Planner {
    /// The bytes that the fill needs next. `None` while the request waits for headers.
    missing: Option<Span>,
    /// The start of the slice that the disk last failed to give.
    pub disk_failed_at: Option<u64>,
    search: Option<PeerSearch>,
    /// The peers whose bodies stopped short at `excluded_at`. Progress past that offset forgives them.
    excluded: Vec<NodeName>,
    excluded_at: u64,
    /// Peers may be reading from this fill once it has asked the origin, so it must never wait on one
    /// of them again. That is why no two fills can wait on each other.
    has_asked_origin: bool,
    first: FirstFetch,
    later: LaterFetch,
    /// What the last [`Action::Store`] stored.
    stored: Option<Stored>,
}

enum Stored {
    StaleHeadFromPeer,
    FromPeer,
    FromOrigin(BodyRange),
}

impl Planner {
    pub fn next(&mut self, facts: &Facts, event: Event) -> Step {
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
            Event::QueryEnded(outcome) => {
                let next = self.search.as_mut().zip(facts.cluster);
                let next = next
                    .map(|(search, cluster)| search.on_query_ended(outcome, cluster, facts.now));
                self.follow_search(facts, next)
            }
            Event::PeerFailed(error) => {
                let next = self
                    .search
                    .as_mut()
                    .map(|search| search.on_peer_failed(&error, facts.now));
                self.follow_search(facts, next).because(error)
            }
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
        let Some(cluster) = facts.cluster.filter(|cluster| cluster.has_peers()) else {
            return self.ask_origin(facts, None, Reason::OriginOnly);
        };
        let mut search = match self.fill(facts) {
            Some((object, missing)) => {
                let is_shared = object.version.has_strong_validator()
                    && !object.head.vary_key.varies_on_credentials();
                if !is_shared || self.has_asked_origin {
                    return self.ask_origin(facts, None, Reason::OriginOnly);
                }
                self.forgive_peers(missing.start);
                let copy = WantedCopy::Of(object.version);
                PeerSearch::new(
                    missing,
                    copy,
                    None,
                    self.excluded.clone(),
                    cluster,
                    facts.now,
                )
            }
            None if !facts.may_use_peers() => {
                return self.ask_origin(facts, None, Reason::OriginOnly);
            }
            None => {
                let stale = facts.revalidatable();
                let span = self.first.range.clone().unwrap_or(0..u64::MAX);
                let copy = WantedCopy::Fresh {
                    held: stale.map(|stale| stale.version),
                };
                let checked_within = stale.map(|stale| stale.head.freshness.lifetime);
                PeerSearch::new(span, copy, checked_within, Vec::new(), cluster, facts.now)
            }
        };
        let next = search.start(cluster, facts.now);
        self.search = Some(search);
        self.follow_search(facts, Some(next))
    }

    /// `next` is `None` if the driver reported on a search that the planner never began.
    fn follow_search(&mut self, facts: &Facts, next: Option<SearchStep>) -> Step {
        match next {
            Some(SearchStep::Continue(step)) => step,
            Some(SearchStep::UseOrigin { until, reason }) => {
                let until = self.stop_before_peers(facts, until);
                self.ask_origin(facts, until, reason)
            }
            None => Step::give_up(FetchError::local(
                "an event arrived for a search that is not running",
            )),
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
