//! Fetches one segment ahead of its viewers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::StatusCode;
use tokio::time::{sleep, timeout};

use super::request::prefetch_request;
use crate::fetch::{CacheRequest, Reader};
use crate::http_cache::playlist::SegmentRef;
use crate::http_cache::{SETTLING_TIME, Span, may_be_unfinished};
use crate::node::lookahead::{PrefetchRecord, span_of};
use crate::node::routes::Route;
use crate::node::state::Node;
use crate::support::spawn;

/// The most bytes that are prefetched of one segment.
const MAX_SEGMENT_BYTES: u64 = 32 << 20;
/// One prefetched segment may also take no more than the memory limit divided by this.
const MEMORY_SHARE: u64 = 16;
const TIMEOUT: Duration = Duration::from_secs(30);

/// Why a segment is thought to exist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Evidence {
    /// A playlist or a player has named it.
    Named,
    /// It is due, but its encoder may be late and still writing it.
    Clock,
}

/// How a prefetch ended.
enum Outcome {
    /// The segment is stored, or the origin's response is one that never will be.
    Settled,
    Failed,
}

impl Node {
    /// Fetches `segment` in the background, with the headers of `template`. It does not if the
    /// segment belongs to another route, is in memory, was prefetched recently or has just failed,
    /// or if too many prefetches are running.
    pub(super) fn prefetch_segment(
        self: &Arc<Self>,
        route: &Arc<Route>,
        template: &CacheRequest,
        segment: &SegmentRef,
        evidence: Evidence,
    ) {
        let lookahead = &self.lookahead;
        let store = &self.fetcher.store;
        let routes = self.routes.load();
        let Ok(target) = segment.target.parse() else {
            return;
        };
        let Ok(route_match) = routes.find(&template.headers, target) else {
            return;
        };
        // A stream's playlists and segments may have routes of their own, by suffix.
        let found = route_match.route;
        let is_same_stream = (found.has_pattern || route.has_pattern)
            && found.origin.producer == route.origin.producer
            && !route_match.bypasses(&template.headers);
        if !Arc::ptr_eq(found, route) && !is_same_stream {
            return;
        }
        let route = found;
        let whole = span_of(segment);
        let key = route
            .origin
            .key(&template.headers, route_match.target.as_str());
        let id = lookahead.segment_id(&key, whole.start);
        if lookahead.fetched.contains_key(&id) || lookahead.failed.contains_key(&id) {
            return;
        }
        let max_bytes = MAX_SEGMENT_BYTES.min(store.memory.limit() / MEMORY_SHARE);
        let span = whole.start..whole.end.min(whole.start.saturating_add(max_bytes));
        let request = Arc::new(prefetch_request(
            &route.origin,
            &template.headers,
            template.client,
            route_match.target,
            segment.span.as_ref().and(Some(&span)),
        ));
        if let Some(object) = store.get_in_memory(&request.key, &request.headers)
            && object.head().status == StatusCode::OK
        {
            let length = object.length().unwrap_or(u64::MAX);
            let end = span.end.min(length).max(span.start);
            if store.has_bytes(&object, &(span.start..end)) {
                return;
            }
        }
        let Ok(permit) = lookahead.fetch_permits.clone().try_acquire_owned() else {
            return;
        };
        let record = lookahead.new_record();
        if !lookahead.fetched.insert_if_absent(&id, record.clone()) {
            return;
        }
        let node = self.clone();
        spawn(async move {
            let _permit = permit;
            let outcome =
                timeout(TIMEOUT, node.fetch_ahead(&request, span, evidence, &record)).await;
            // A live segment that is not there yet will be soon, so it may be tried again.
            if !matches!(outcome, Ok(Outcome::Settled)) {
                node.lookahead.failed.insert(&id, ());
                node.lookahead.fetched.remove(&id);
            }
        });
    }

    async fn fetch_ahead(
        &self,
        request: &Arc<CacheRequest>,
        span: Span,
        evidence: Evidence,
        record: &PrefetchRecord,
    ) -> Outcome {
        let mut has_waited = false;
        let object = loop {
            let object = match self.locate(request).await {
                Ok((cached, _)) if cached.object.head().status == StatusCode::OK => cached.object,
                Err(passed) if passed.status.as_u16() < 400 => return Outcome::Settled,
                _ => return Outcome::Failed,
            };
            let head = object.head().clone();
            // A body of unknown length ends only when the segment does.
            if evidence == Evidence::Named
                || object.length().is_none()
                || !may_be_unfinished(&head.headers(0), head.date)
            {
                break object;
            }
            self.fetcher.store.remove(&object);
            drop(object);
            if has_waited {
                return Outcome::Settled;
            }
            has_waited = true;
            sleep(SETTLING_TIME).await;
        };
        let mut reader = Reader::new(&self.fetcher, request, object, span, false);
        loop {
            match reader.next().await {
                Ok(Some(bytes)) => record.bytes.fetch_add(bytes.len() as u64, Relaxed),
                Ok(None) => return Outcome::Settled,
                Err(_) => return Outcome::Failed,
            };
        }
    }
}
