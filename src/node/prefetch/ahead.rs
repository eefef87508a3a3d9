//! Prefetches the segments that follow the one that a viewer has requested. Their order is learned
//! from the playlists that the node serves. Memory and concurrency are bounded, and a viewer never
//! waits for any of this work.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::StatusCode;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE};
use tokio::time::timeout;

use super::request::prefetch_request;
use crate::fetch::{CacheRequest, Reader};
use crate::http_cache::playlist::{
    Manifest, SegmentRef, hinted_segments, is_playlist, is_playlist_type,
};
use crate::node::cache_status::CacheStatus;
use crate::node::proxy_response::ProxyResponse;
use crate::node::routes::{Route, host_of};
use crate::node::state::Node;
use crate::overlay::placement::PlacementMode;
use crate::placement::PlacementDriver;
use crate::support::spawn;
use crate::telemetry::Outcome;

/// The most bytes that are prefetched of one segment.
const MAX_SEGMENT_BYTES: u64 = 32 << 20;
/// One prefetched segment may also take no more than the memory limit divided by this.
const MEMORY_SHARE: u64 = 16;
const TIMEOUT: Duration = Duration::from_secs(30);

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
            return self.learn_from(route, request, response);
        }
        if route.prefetch == 0 {
            return;
        }
        let current = lookahead.requested_id(request);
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
        // The player's CMCD hints come before the playlist's order, since it may be changing
        // tracks.
        let hints = hinted_segments(
            &request.headers,
            host_of(&request.headers),
            request.target.as_str(),
        );
        let mut segments: Vec<_> = hints
            .into_iter()
            .take(route.prefetch)
            .map(Arc::new)
            .collect();
        while segments.len() < route.prefetch {
            let last = match segments.last() {
                Some(last) => lookahead.segment_id(request, last),
                None => current,
            };
            let Some(next) = lookahead.successors.get(&last) else {
                break;
            };
            segments.push(next);
        }
        for segment in &segments {
            self.prefetch_segment(route, request, segment);
        }
    }

    /// Parses a playlist in the background, records the order of its segments, and prefetches those
    /// that a player starts with.
    fn learn_from(
        self: &Arc<Self>,
        route: &Arc<Route>,
        request: &Arc<CacheRequest>,
        response: &ProxyResponse,
    ) {
        let lookahead = &self.lookahead;
        let store = &self.fetcher.store;
        let Some(served) = store
            .get_in_memory(&request.key, &request.headers)
            .map(|object| object.pin())
        else {
            return;
        };
        let playlist_id = lookahead.hasher.hash_one((&request.key, served.version));
        if lookahead.read_playlists.contains_key(&playlist_id) {
            return;
        }
        let Ok(permit) = lookahead.playlist_permits.clone().try_acquire_owned() else {
            return;
        };
        lookahead.read_playlists.insert(&playlist_id, ());
        let mut headers = request.headers.clone();
        let is_compressed = response.headers.contains_key(CONTENT_ENCODING);
        if is_compressed {
            headers.remove(ACCEPT_ENCODING);
        }
        let playlist_request = Arc::new(prefetch_request(
            &request.origin,
            &headers,
            request.client,
            request.target.clone(),
            None,
        ));
        let node = self.clone();
        let route = route.clone();
        let request = request.clone();
        spawn(timeout(TIMEOUT, async move {
            let object = if is_compressed {
                node.locate(&playlist_request).await.ok()?.0.object
            } else {
                served
            };
            let manifest = node.read_playlist(&playlist_request, object).await?;
            let record_order = {
                let node = node.clone();
                let request = request.clone();
                move || {
                    node.record_order(&request, &manifest);
                    manifest
                }
            };
            let manifest = tokio::task::spawn_blocking(record_order).await.ok()?;
            drop(permit);
            // With several tracks, the player's choice is unknown until it requests a segment.
            if let [track] = &manifest.tracks[..] {
                let first = if manifest.is_live {
                    track.len().saturating_sub(route.prefetch)
                } else {
                    0
                };
                for segment in track.iter().skip(first).take(route.prefetch) {
                    node.prefetch_segment(&route, &request, segment);
                }
            }
            Some(())
        }));
    }

    fn record_order(&self, template: &CacheRequest, manifest: &Manifest) {
        // A live playlist has no first block, and byte-range segments are already parts of one
        // file.
        if let Some(chain_placement) = self.chain_placement()
            && !manifest.is_live
        {
            for track in &manifest.tracks {
                if track.len() > 1 && track.iter().all(|segment| segment.span.is_none()) {
                    let keys: Vec<_> = track
                        .iter()
                        .map(|segment| template.origin.key(&template.headers, &segment.target))
                        .collect();
                    chain_placement.blocks.learn(&keys);
                }
            }
        }
        let lookahead = &self.lookahead;
        for pair in manifest.tracks.iter().flat_map(|track| track.windows(2)) {
            let id = lookahead.segment_id(template, &pair[0]);
            lookahead.set_successor(id, pair[1].clone());
        }
    }

    /// Fetches `segment` in the background, unless it belongs to another route, is in memory, was
    /// prefetched recently, or too many prefetches are running.
    fn prefetch_segment(
        self: &Arc<Self>,
        route: &Arc<Route>,
        template: &CacheRequest,
        segment: &SegmentRef,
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
        if !Arc::ptr_eq(route_match.route, route) {
            return;
        }
        let id = lookahead.segment_id(template, segment);
        if lookahead.fetched.contains_key(&id) {
            return;
        }
        let max_bytes = MAX_SEGMENT_BYTES.min(store.memory.limit() / MEMORY_SHARE);
        let span = segment
            .span
            .as_ref()
            .map(|span| span.start..span.end.min(span.start.saturating_add(max_bytes)));
        let request = Arc::new(prefetch_request(
            &route.origin,
            &template.headers,
            template.client,
            route_match.target,
            span.as_ref(),
        ));
        let span = span.unwrap_or(0..max_bytes);
        if let Some(object) = store.get_in_memory(&request.key, &request.headers) {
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
        spawn(timeout(TIMEOUT, async move {
            let _permit = permit;
            let (cached, _) = node.locate(&request).await.ok()?;
            if cached.object.head().status != StatusCode::OK {
                return None;
            }
            let mut reader = Reader::new(&node.fetcher, &request, cached.object, span, false);
            while let Some(bytes) = reader.next().await.ok()? {
                record.bytes.fetch_add(bytes.len() as u64, Relaxed);
            }
            Some(())
        }));
    }
}
