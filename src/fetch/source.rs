//! Where an opening gets its head: from a peer if one has it, else from the origin. A response that may
//! be stored becomes an object here, and its body the object's first fill.

use std::sync::Arc;
use std::time::SystemTime;

use http::StatusCode;

use super::Fetcher;
use super::feed::{Upstream, UpstreamBody};
use super::opening::{CachedResponse, MissResult};
use super::origin::{OriginError, OriginResponse};
use super::passing::PassThrough;
use super::peers::PeerFetchResult;
use super::request::CacheRequest;
use crate::http_cache::{
    BodyRange, Head, NoCacheReason, PurgeSeq, Span, Usability, Version, WantedCopy,
};
use crate::overlay::FillSource;
use crate::store::{ObjectMeta, ObjectPin};
use crate::telemetry::Source;

/// A conditional request, a range, a wider range and the whole: no opening needs more.
const MAX_REQUESTS: usize = 4;

impl Fetcher {
    pub(super) async fn open_anywhere(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        stale: Option<&ObjectPin>,
        set_fill_source: impl Fn(FillSource),
    ) -> Result<MissResult, OriginError> {
        let (mut run, mut borrowed) = (request.first_run(self.store.slicing), None);
        if let Some(peers) = self.peers.as_ref().filter(|_| !request.is_head_request()) {
            let (purge_seq, asked) = (self.store.purges.purge_seq(), SystemTime::now());
            let held = stale.filter(|stale| request.is_served_by(stale));
            let copy = WantedCopy::Fresh {
                held: held.map(|held| held.version),
            };
            let want = self.want(
                &request.key,
                &request.headers,
                run.clone().unwrap_or(0..u64::MAX),
                copy,
            );
            let mut options = self.options(request, want, Vec::new());
            options.within = held.map(|held| held.head().freshness.lifetime);
            match peers.find(options, &set_fill_source).await {
                PeerFetchResult::Peer(supplied, feed) => {
                    let is_fresh = |head: &Head| {
                        head.freshness.usability(&request.directives, asked) == Usability::Fresh
                    };
                    let head = supplied
                        .head
                        .to_head(asked)
                        .filter(|head| head.vary_key.matches(&request.headers));
                    if let Some(head) =
                        head.filter(|head| !self.store.purges.rejects_peer_copy(&request.key, head))
                    {
                        let (key, version, body_range) =
                            (request.key.clone(), supplied.version, supplied.body_range);
                        let is_fresh = is_fresh(&head);
                        if let Some(held) = held.filter(|held| is_fresh && held.version == version)
                        {
                            return Ok(MissResult::Cached(self.confirm(
                                held,
                                head,
                                purge_seq,
                                Source::Peer,
                            )));
                        }
                        let meta = ObjectMeta {
                            key,
                            head,
                            version,
                            body_range,
                            purge_seq,
                            is_head_only: false,
                        };
                        if is_fresh && shortfall(request, &meta).is_none() {
                            // A peer may run out midway, and no more can be fetched of a copy that is void.
                            let stored = self.adopt(request, meta, *feed, stale);
                            if !stored.object.is_invalidated() {
                                return Ok(MissResult::Cached(stored));
                            }
                        } else if stale.is_none()
                            && version.is_validated()
                            && meta.body_range.span.is_empty()
                        {
                            // A owner's stale head lets the origin confirm the owner's bytes, and not send them.
                            borrowed = Some(self.adopt(request, meta, *feed, None).object);
                        }
                    }
                }
                // Another node has asked the origin for what follows, or keeps it.
                PeerFetchResult::Nobody { until } => {
                    let Span { start, end } = run.clone().unwrap_or(0..u64::MAX);
                    let kept = self
                        .placement
                        .as_ref()
                        .and_then(|placement| placement.next_held(&request.key, start));
                    let until = until.min(kept.unwrap_or(u64::MAX));
                    if start < until && until < end {
                        run = Some(self.store.slicing.aligned(&(start..until)));
                    }
                }
            }
        }
        set_fill_source(FillSource::Origin);
        self.open_at_origin(request, stale.or(borrowed.as_ref()), run)
            .await
    }

    pub(super) async fn open_at_origin(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        stale: Option<&ObjectPin>,
        mut range: Option<Span>,
    ) -> Result<MissResult, OriginError> {
        let mut held = stale.filter(|stale| !stale.is_invalidated() && request.is_served_by(stale));
        let (mut ranges_work, mut why) = (true, NoCacheReason::BodyRange);
        for _ in 0..MAX_REQUESTS {
            let purge_seq = self.store.purges.purge_seq();
            let conditions = held
                .map(|held| held.head().conditions())
                .unwrap_or_default();
            let response = request
                .origin
                .ask(request, range.as_ref(), conditions)
                .await?;
            if let Some(held) = held.take_if(|_| response.status == StatusCode::NOT_MODIFIED) {
                match self.revalidated(request, held, &response, range.as_ref(), purge_seq) {
                    Some(stored) => return Ok(MissResult::Cached(stored)),
                    None => continue,
                }
            }
            let allows_stale_if_error = |held: &ObjectPin| {
                held.head()
                    .freshness
                    .allows_stale_if_error(&request.directives, response.timing.received)
            };
            if matches!(response.status.as_u16(), 500 | 502..=504)
                && held.is_some_and(allows_stale_if_error)
            {
                return Err(OriginError::Trouble(response.status));
            }
            let body_range = match (
                BodyRange::of(response.status, &response.headers, range.as_ref()),
                &range,
            ) {
                (_, Some(range))
                    if response.status == StatusCode::RANGE_NOT_SATISFIABLE && range.start > 0 =>
                {
                    break;
                }
                (Ok(body_range), _)
                    if range.is_none() || !matches!(response.status.as_u16(), 400 | 416 | 501) =>
                {
                    body_range
                }
                (_, Some(_)) => {
                    (range, ranges_work) = (None, false);
                    continue;
                }
                (_, None) => break,
            };
            if let Some(refusal) = request.refusal(response.status, &response.headers) {
                if refusal.is_lasting() {
                    self.uncacheable.insert(request.key.fingerprint(), refusal);
                }
                // Its grace must not go on serving what the origin has since made private.
                if let Some(stale) = stale.filter(|_| {
                    response.status.is_success()
                        && matches!(refusal, NoCacheReason::Private | NoCacheReason::NoStore)
                }) && stale
                    .head()
                    .freshness
                    .usability(&Default::default(), response.timing.received)
                    != Usability::Fresh
                {
                    self.store.remove(stale);
                }
                if let Some(passed) = PassThrough::tailored(response, &body_range, request, refusal)
                {
                    return Ok(MissResult::Uncacheable(Box::new(passed)));
                }
                why = refusal;
                break;
            }
            let meta = self.meta(request, &response, &body_range, range.as_ref(), purge_seq);
            if let Some(bounding_range) = shortfall(request, &meta) {
                let wider = self.store.slicing.aligned(&bounding_range);
                range = Some(wider).filter(|wider| {
                    range.as_ref() != Some(wider)
                        && bounding_range != (0..body_range.total.unwrap_or(0))
                });
                continue;
            }
            let is_partial = response.status == StatusCode::PARTIAL_CONTENT;
            let mut feed = UpstreamBody::new(Upstream::Origin(response.body), body_range.span);
            feed.doubted_end = range
                .as_ref()
                .filter(|_| body_range.total.is_none())
                .map(|range| range.end);
            // A 200 is taken as new even under the old validator: its bytes are on their way anyhow.
            let is_same = |held: &&ObjectPin| {
                (held.version, held.length()) == (meta.version, body_range.total)
            };
            if let Some(held) = held
                .filter(is_same)
                .filter(|_| is_partial || request.is_head_request())
            {
                self.begin_fill(request, held, &meta.body_range, feed);
                return Ok(MissResult::Cached(self.confirm(
                    held,
                    meta.head,
                    purge_seq,
                    Source::Origin,
                )));
            }
            let has_all = uncovered(request, &meta).is_none();
            let stored = self.adopt(request, meta, feed, stale);
            // Purged or outdated on its way here, it would break off where this response ends.
            if stored.object.is_invalidated() && !has_all {
                held = None;
                continue;
            }
            if !ranges_work || (range.is_some() && !is_partial) {
                stored.object.distrust_ranges();
            }
            return Ok(MissResult::Cached(stored));
        }
        Ok(MissResult::Uncacheable(Box::new(
            self.pass(request, None, why).await?,
        )))
    }

    fn meta(
        &self,
        request: &CacheRequest,
        response: &OriginResponse,
        body_range: &BodyRange,
        range: Option<&Span>,
        purge_seq: PurgeSeq,
    ) -> ObjectMeta {
        let head = request.head_of(response.status, &response.headers, range, response.timing);
        let validated = Version::validated(&head, request.origin.validation);
        let mut body_range = body_range.clone();
        if let Some(range) = range.filter(|_| response.status == StatusCode::PARTIAL_CONTENT) {
            body_range.span.start = range.start;
            // The rest of a slice that is cut short could come only from another response.
            if validated.is_none() && Some(body_range.span.end) != body_range.total {
                body_range.span.end = self
                    .store
                    .slicing
                    .start(self.store.slicing.index(body_range.span.end));
            }
        }
        // Some origins give every HEAD a length of zero.
        let is_head_only = request.is_head_request()
            && (validated.is_none() || body_range.total.is_none_or(|total| total == 0));
        let version = validated.unwrap_or_else(|| Version::Single(rand::random()));
        ObjectMeta {
            key: request.key.clone(),
            head,
            version,
            body_range,
            purge_seq,
            is_head_only,
        }
    }

    /// Applies a 304, unless it is about some other response.
    fn revalidated(
        &self,
        request: &CacheRequest,
        held: &ObjectPin,
        response: &OriginResponse,
        range: Option<&Span>,
        purge_seq: PurgeSeq,
    ) -> Option<CachedResponse> {
        let old = held.head();
        let headers = old
            .is_confirmed_by(&response.headers)
            .then(|| old.updated_by(&response.headers))?;
        let head = request.head_of(old.status, &headers, range, response.timing);
        Some(match request.refusal(old.status, &headers) {
            None => self.confirm(held, head, purge_seq, Source::Origin),
            Some(_) => CachedResponse {
                own_head: Some(head.into()),
                revalidated: true,
                ..CachedResponse::new(held.clone(), Source::Origin)
            },
        })
    }

    fn confirm(
        &self,
        held: &ObjectPin,
        head: Head,
        purge_seq: PurgeSeq,
        source: Source,
    ) -> CachedResponse {
        self.store.refresh(held, head, purge_seq);
        CachedResponse {
            revalidated: true,
            ..CachedResponse::new(held.clone(), source)
        }
    }

    /// Stores a new object in place of `stale`.
    fn adopt(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        meta: ObjectMeta,
        feed: UpstreamBody,
        stale: Option<&ObjectPin>,
    ) -> CachedResponse {
        let (source, body_range, fingerprint) = (
            feed.source(),
            meta.body_range.clone(),
            request.key.fingerprint(),
        );
        if let Some(stale) =
            stale.filter(|stale| stale.version.is_validated() && stale.version != meta.version)
        {
            self.store.mark_replaced(stale, meta.head.freshness.checked);
        }
        let object = self.store.create(meta);
        // Claimed before it is listed, so that no reader starts a second fill of the same slices.
        let has_fill = self.begin_fill(request, &object, &body_range, feed);
        if self.store.insert(&object, &request.headers) && !has_fill {
            self.store.insert_metadata_only(&object);
            self.store
                .disk
                .iter()
                .for_each(|disk| disk.save_head(&object));
        }
        if self.uncacheable.contains_key(&fingerprint) {
            self.uncacheable.invalidate(&fingerprint);
        }
        self.peers
            .iter()
            .for_each(|peers| peers.announce(fingerprint));
        CachedResponse::new(object, source)
    }

    /// Tells whether the response has any bytes to fill with.
    fn begin_fill(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        object: &ObjectPin,
        body_range: &BodyRange,
        feed: UpstreamBody,
    ) -> bool {
        let has_bytes = !request.is_head_request() && !body_range.span.is_empty();
        if has_bytes {
            self.start_fill(
                request,
                self.store
                    .claim(object, self.store.slicing.indices(&body_range.span)),
                Some(feed),
            );
        }
        has_bytes
    }
}

/// The bytes of the answer, if the response lacks some.
fn uncovered(request: &CacheRequest, response: &ObjectMeta) -> Option<Span> {
    request
        .bounding_range(&response.head, response.body_range.total)
        .filter(|bounding_range| !response.body_range.covers(bounding_range))
}

/// The same, if it also has no validator to fetch them by.
fn shortfall(request: &CacheRequest, response: &ObjectMeta) -> Option<Span> {
    uncovered(request, response).filter(|_| !response.version.is_validated())
}
