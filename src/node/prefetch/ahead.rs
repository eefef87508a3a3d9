//! Prefetches the segments that follow the one that a viewer has requested. Their order is learned
//! from the playlists that the node serves. Memory and concurrency are bounded, and a viewer never
//! waits for any of this work.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use http::header::CONTENT_TYPE;
use tokio::time::sleep;

use super::segment::Evidence;
use crate::fetch::CacheRequest;
use crate::http_cache::playlist::{SegmentRef, hinted_segments, is_playlist, is_playlist_type};
use crate::node::cache_status::CacheStatus;
use crate::node::lookahead::{SegmentId, requested_span, span_of};
use crate::node::proxy_response::ProxyResponse;
use crate::node::routes::{Route, host_of};
use crate::node::state::Node;
use crate::overlay::placement::PlacementMode;
use crate::placement::PlacementDriver;
use crate::support::spawn;
use crate::telemetry::Outcome;

/// The longest that a prefetch waits for its segment to exist.
const MAX_WAIT: Duration = Duration::from_secs(20);
/// How long after its stated time a live segment is requested, since clocks differ a little.
const PUBLISHING_DELAY: Duration = Duration::from_millis(100);

impl Node {
    /// The placement driver, if it runs chain placement, which also learns from playlists.
    pub(in crate::node) fn chain_placement(&self) -> Option<&Arc<PlacementDriver>> {
        self.placement
            .as_ref()
            .filter(|placement| placement.kind == PlacementMode::Chain)
    }

    /// Learns from a playlist that has just been served, or prefetches the segments after a
    /// segment.
    pub(in crate::node) fn look_ahead(
        self: &Arc<Self>,
        route: &Arc<Route>,
        request: &Arc<CacheRequest>,
        response: &ProxyResponse,
    ) {
        let lookahead = &self.lookahead;
        if !response.status.is_success()
            || request.is_head_request()
            || response.cache_status.outcome() == Outcome::Pass
        {
            return;
        }
        let has_playlist_type = response
            .headers
            .get(CONTENT_TYPE)
            .is_some_and(|kind| is_playlist_type(kind.as_bytes()));
        if has_playlist_type || is_playlist(request.key.path()) {
            return self.learn_from(route, request);
        }
        if route.prefetch == 0 {
            return;
        }
        let span = requested_span(request);
        let current = lookahead.segment_id(&request.key, span.start);
        if let Some(record) = lookahead.fetched.remove(&current) {
            let was_fetched_again = matches!(
                response.cache_status,
                CacheStatus::Fetched {
                    is_collapsed: false,
                    revalidated: false,
                    ..
                }
            );
            record.is_used.store(!was_fetched_again, Relaxed);
        }
        if self.prefetch_after(route, request) == 0 {
            self.learn_index(route, request);
        }
    }

    /// Prefetches what follows the segment that `request` is for, and returns how many are known.
    pub(super) fn prefetch_after(
        self: &Arc<Self>,
        route: &Arc<Route>,
        request: &Arc<CacheRequest>,
    ) -> usize {
        // The player's CMCD hints come before the playlist's order, since it may be changing
        // tracks.
        let mut hints = hinted_segments(
            &request.headers,
            host_of(&request.headers),
            request.target.as_str(),
        )
        .into_iter();
        let mut key = request.key.clone();
        let mut span = requested_span(request);
        for count in 0..route.prefetch {
            let next = match hints.next() {
                Some(hint) => Some((Arc::new(hint), SystemTime::UNIX_EPOCH)),
                None => self.lookahead.next_after(&key, &span),
            };
            let Some((segment, available)) = next else {
                return count;
            };
            key = request.origin.key(&request.headers, &segment.target);
            span = span_of(&segment);
            if let Ok(wait) = available.duration_since(SystemTime::now()) {
                let id = self.lookahead.segment_id(&key, span.start);
                self.prefetch_later(route, request, segment, id, wait);
                return count + 1;
            }
            let evidence = if available == SystemTime::UNIX_EPOCH {
                Evidence::Named
            } else {
                Evidence::Clock
            };
            self.prefetch_segment(route, request, &segment, evidence);
        }
        route.prefetch
    }

    /// Prefetches a live segment once it exists, which is after `wait`.
    fn prefetch_later(
        self: &Arc<Self>,
        route: &Arc<Route>,
        request: &Arc<CacheRequest>,
        segment: Arc<SegmentRef>,
        id: SegmentId,
        wait: Duration,
    ) {
        let lookahead = &self.lookahead;
        if wait > MAX_WAIT {
            return;
        }
        let Ok(permit) = lookahead.timer_permits.clone().try_acquire_owned() else {
            return;
        };
        if !lookahead.scheduled.insert_if_absent(&id, ()) {
            return;
        }
        let node = self.clone();
        let route = route.clone();
        let request = request.clone();
        spawn(async move {
            let _permit = permit;
            sleep(wait + PUBLISHING_DELAY).await;
            node.prefetch_segment(&route, &request, &segment, Evidence::Clock);
        });
    }
}
