//! Where an opening gets its head: from a peer if one has it, else from the origin. A reply that may
//! be stored becomes an object here, and its body the object's first fill.

use std::sync::Arc;
use std::time::SystemTime;

use http::StatusCode;

use super::Fetcher;
use super::feed::{Feed, Upstream};
use super::inquiry::Inquiry;
use super::opening::{Opened, Stored};
use super::origin::{Reply, UpstreamError};
use super::passing::Passed;
use super::peers::Found;
use crate::overlay::Leg;
use crate::semantics::{Extent, Head, Refusal, Span, Stamp, Verdict, Version};
use crate::store::{Lease, Particulars};
use crate::telemetry::Source;
use crate::wire::WantedCopy;

/// A conditional request, a range, a wider range and the whole: no opening needs more.
const MAX_REQUESTS: usize = 4;

impl Fetcher {
    pub(super) async fn open_anywhere(
        self: &Arc<Self>,
        inquiry: &Arc<Inquiry>,
        stale: Option<&Lease>,
        set_leg: impl Fn(Leg),
    ) -> Result<Opened, UpstreamError> {
        let (mut run, mut borrowed) = (inquiry.first_run(self.store.slicing), None);
        if let Some(peers) = self.peers.as_ref().filter(|_| !inquiry.is_head()) {
            let (stamp, asked) = (self.store.purges.stamp(), SystemTime::now());
            let held = stale.filter(|stale| inquiry.is_served_by(stale));
            let copy = WantedCopy::Fresh { held: held.map(|held| held.version) };
            let want = self.want(&inquiry.key, &inquiry.fields, run.clone().unwrap_or(0..u64::MAX), copy);
            let mut errand = self.errand(inquiry, want, Vec::new());
            errand.within = held.map(|held| held.head().freshness.lifetime);
            match peers.find(errand, &set_leg).await {
                Found::Peer(supplied, feed) => {
                    let is_fresh = |head: &Head| head.freshness.verdict(&inquiry.directives, asked) == Verdict::Fresh;
                    let head = supplied.head.to_head(asked).filter(|head| head.selector.matches(&inquiry.fields));
                    if let Some(head) = head.filter(|head| !self.store.purges.bars(&inquiry.key, head)) {
                        let (key, version, extent) = (inquiry.key.clone(), supplied.version, supplied.extent);
                        let is_fresh = is_fresh(&head);
                        if let Some(held) = held.filter(|held| is_fresh && held.version == version) {
                            return Ok(Opened::Stored(self.confirm(held, head, stamp, Source::Peer)));
                        }
                        let particulars = Particulars { key, head, version, extent, stamp, is_head_only: false };
                        if is_fresh && shortfall(inquiry, &particulars).is_none() {
                            // A peer may run out midway, and no more can be fetched of a copy that is void.
                            let stored = self.adopt(inquiry, particulars, *feed, stale);
                            if !stored.object.is_void() {
                                return Ok(Opened::Stored(stored));
                            }
                        } else if stale.is_none() && version.is_validated() && particulars.extent.span.is_empty() {
                            // A keeper's stale head lets the origin confirm the keeper's bytes, and not send them.
                            borrowed = Some(self.adopt(inquiry, particulars, *feed, None).object);
                        }
                    }
                }
                // Another node has asked the origin for what follows, or keeps it.
                Found::Nobody { until } => {
                    let Span { start, end } = run.clone().unwrap_or(0..u64::MAX);
                    let kept = self.placing.as_ref().and_then(|placing| placing.next_held(&inquiry.key, start));
                    let until = until.min(kept.unwrap_or(u64::MAX));
                    if start < until && until < end {
                        run = Some(self.store.slicing.aligned(&(start..until)));
                    }
                }
            }
        }
        set_leg(Leg::Origin);
        self.open_at_origin(inquiry, stale.or(borrowed.as_ref()), run).await
    }

    pub(super) async fn open_at_origin(
        self: &Arc<Self>,
        inquiry: &Arc<Inquiry>,
        stale: Option<&Lease>,
        mut range: Option<Span>,
    ) -> Result<Opened, UpstreamError> {
        let mut held = stale.filter(|stale| !stale.is_void() && inquiry.is_served_by(stale));
        let (mut ranges_work, mut why) = (true, Refusal::Extent);
        for _ in 0..MAX_REQUESTS {
            let stamp = self.store.purges.stamp();
            let conditions = held.map(|held| held.head().conditions()).unwrap_or_default();
            let reply = inquiry.origin.ask(inquiry, range.as_ref(), conditions).await?;
            if let Some(held) = held.take_if(|_| reply.status == StatusCode::NOT_MODIFIED) {
                match self.revalidated(inquiry, held, &reply, range.as_ref(), stamp) {
                    Some(stored) => return Ok(Opened::Stored(stored)),
                    None => continue,
                }
            }
            let covers_errors =
                |held: &Lease| held.head().freshness.covers_errors(&inquiry.directives, reply.timing.received);
            if matches!(reply.status.as_u16(), 500 | 502..=504) && held.is_some_and(covers_errors) {
                return Err(UpstreamError::Trouble(reply.status));
            }
            let extent = match (Extent::of(reply.status, &reply.fields, range.as_ref()), &range) {
                (_, Some(range)) if reply.status == StatusCode::RANGE_NOT_SATISFIABLE && range.start > 0 => break,
                (Ok(extent), _) if range.is_none() || !matches!(reply.status.as_u16(), 400 | 416 | 501) => extent,
                (_, Some(_)) => {
                    (range, ranges_work) = (None, false);
                    continue;
                }
                (_, None) => break,
            };
            if let Some(refusal) = inquiry.refusal(reply.status, &reply.fields) {
                if refusal.is_lasting() {
                    self.uncacheable.insert(inquiry.key.fingerprint(), refusal);
                }
                // Its grace must not go on serving what the origin has since made private.
                if let Some(stale) = stale
                    .filter(|_| reply.status.is_success() && matches!(refusal, Refusal::Private | Refusal::NoStore))
                    && stale.head().freshness.verdict(&Default::default(), reply.timing.received) != Verdict::Fresh
                {
                    self.store.withdraw(stale);
                }
                if let Some(passed) = Passed::tailored(reply, &extent, inquiry, refusal) {
                    return Ok(Opened::Passed(Box::new(passed)));
                }
                why = refusal;
                break;
            }
            let particulars = self.particulars(inquiry, &reply, &extent, range.as_ref(), stamp);
            if let Some(hull) = shortfall(inquiry, &particulars) {
                let wider = self.store.slicing.aligned(&hull);
                range =
                    Some(wider).filter(|wider| range.as_ref() != Some(wider) && hull != (0..extent.total.unwrap_or(0)));
                continue;
            }
            let is_partial = reply.status == StatusCode::PARTIAL_CONTENT;
            let mut feed = Feed::new(Upstream::Origin(reply.body), extent.span);
            feed.doubted_end = range.as_ref().filter(|_| extent.total.is_none()).map(|range| range.end);
            // A 200 is taken as new even under the old validator: its bytes are on their way anyhow.
            let is_same = |held: &&Lease| (held.version, held.length()) == (particulars.version, extent.total);
            if let Some(held) = held.filter(is_same).filter(|_| is_partial || inquiry.is_head()) {
                self.begin_fill(inquiry, held, &particulars.extent, feed);
                return Ok(Opened::Stored(self.confirm(held, particulars.head, stamp, Source::Origin)));
            }
            let has_all = uncovered(inquiry, &particulars).is_none();
            let stored = self.adopt(inquiry, particulars, feed, stale);
            // Purged or outdated on its way here, it would break off where this reply ends.
            if stored.object.is_void() && !has_all {
                held = None;
                continue;
            }
            if !ranges_work || (range.is_some() && !is_partial) {
                stored.object.distrust_ranges();
            }
            return Ok(Opened::Stored(stored));
        }
        Ok(Opened::Passed(Box::new(self.pass(inquiry, None, why).await?)))
    }

    fn particulars(
        &self,
        inquiry: &Inquiry,
        reply: &Reply,
        extent: &Extent,
        range: Option<&Span>,
        stamp: Stamp,
    ) -> Particulars {
        let head = inquiry.head_of(reply.status, &reply.fields, range, reply.timing);
        let validated = Version::validated(&head, inquiry.origin.validation);
        let mut extent = extent.clone();
        if let Some(range) = range.filter(|_| reply.status == StatusCode::PARTIAL_CONTENT) {
            extent.span.start = range.start;
            // The rest of a slice that is cut short could come only from another reply.
            if validated.is_none() && Some(extent.span.end) != extent.total {
                extent.span.end = self.store.slicing.start(self.store.slicing.index(extent.span.end));
            }
        }
        // Some origins give every HEAD a length of zero.
        let is_head_only = inquiry.is_head() && (validated.is_none() || extent.total.is_none_or(|total| total == 0));
        let version = validated.unwrap_or_else(|| Version::Single(rand::random()));
        Particulars { key: inquiry.key.clone(), head, version, extent, stamp, is_head_only }
    }

    /// Applies a 304, unless it is about some other reply.
    fn revalidated(
        &self,
        inquiry: &Inquiry,
        held: &Lease,
        reply: &Reply,
        range: Option<&Span>,
        stamp: Stamp,
    ) -> Option<Stored> {
        let old = held.head();
        let fields = old.is_confirmed_by(&reply.fields).then(|| old.updated_by(&reply.fields))?;
        let head = inquiry.head_of(old.status, &fields, range, reply.timing);
        Some(match inquiry.refusal(old.status, &fields) {
            None => self.confirm(held, head, stamp, Source::Origin),
            Some(_) => {
                Stored { own_head: Some(head.into()), is_confirmed: true, ..Stored::new(held.clone(), Source::Origin) }
            }
        })
    }

    fn confirm(&self, held: &Lease, head: Head, stamp: Stamp, source: Source) -> Stored {
        self.store.refresh(held, head, stamp);
        Stored { is_confirmed: true, ..Stored::new(held.clone(), source) }
    }

    /// Stores a new object in place of `stale`.
    fn adopt(
        self: &Arc<Self>,
        inquiry: &Arc<Inquiry>,
        particulars: Particulars,
        feed: Feed,
        stale: Option<&Lease>,
    ) -> Stored {
        let (source, extent, fingerprint) = (feed.source(), particulars.extent.clone(), inquiry.key.fingerprint());
        if let Some(stale) = stale.filter(|stale| stale.version.is_validated() && stale.version != particulars.version)
        {
            self.store.mark_replaced(stale, particulars.head.freshness.checked);
        }
        let object = self.store.create(particulars);
        // Claimed before it is listed, so that no reader starts a second fill of the same slices.
        let has_fill = self.begin_fill(inquiry, &object, &extent, feed);
        if self.store.list(&object, &inquiry.fields) && !has_fill {
            self.store.keep_bare(&object);
            self.store.disk.iter().for_each(|disk| disk.save_head(&object));
        }
        if self.uncacheable.contains_key(&fingerprint) {
            self.uncacheable.invalidate(&fingerprint);
        }
        self.peers.iter().for_each(|peers| peers.announce(fingerprint));
        Stored::new(object, source)
    }

    /// Tells whether the reply has any bytes to fill with.
    fn begin_fill(self: &Arc<Self>, inquiry: &Arc<Inquiry>, object: &Lease, extent: &Extent, feed: Feed) -> bool {
        let has_bytes = !inquiry.is_head() && !extent.span.is_empty();
        if has_bytes {
            self.start_fill(inquiry, self.store.claim(object, self.store.slicing.indices(&extent.span)), Some(feed));
        }
        has_bytes
    }
}

/// The bytes of the answer, if the reply lacks some.
fn uncovered(inquiry: &Inquiry, reply: &Particulars) -> Option<Span> {
    inquiry.hull(&reply.head, reply.extent.total).filter(|hull| !reply.extent.covers(hull))
}

/// The same, if it also has no validator to fetch them by.
fn shortfall(inquiry: &Inquiry, reply: &Particulars) -> Option<Span> {
    uncovered(inquiry, reply).filter(|_| !reply.version.is_validated())
}
