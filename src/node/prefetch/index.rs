//! Learns the byte ranges of a DASH track that is a single file, from the index within that file.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::request::prefetch_request;
use crate::fetch::CacheRequest;
use crate::http_cache::Span;
use crate::http_cache::playlist::{MAX_INDEX, SegmentRef, Site, subsegments, without_cmcd};
use crate::node::routes::Route;
use crate::node::state::Node;
use crate::support::spawn;

const TIMEOUT: Duration = Duration::from_secs(30);

impl Node {
    /// If a manifest has told where the requested file's index is, reads that in the background and
    /// prefetches what follows the request. So no index is read for a track that nobody plays.
    pub(super) fn learn_index(self: &Arc<Self>, route: &Arc<Route>, request: &Arc<CacheRequest>) {
        let lookahead = &self.lookahead;
        let Some(span) = lookahead.index_of(&request.key) else {
            return;
        };
        let store = &self.fetcher.store;
        let Some(file) = store.get_in_memory(&request.key, &request.headers) else {
            return;
        };
        let id = lookahead
            .hasher
            .hash_one((&request.key, file.version, &span));
        if lookahead.recently_read.contains_key(&id) {
            return;
        }
        let Ok(permit) = lookahead.playlist_permits.clone().try_acquire_owned() else {
            return;
        };
        lookahead.recently_read.insert(&id, ());
        let span = span.start..span.end.min(span.start.saturating_add(MAX_INDEX));
        let index_request = Arc::new(prefetch_request(
            &request.origin,
            &request.headers,
            request.client,
            request.target.clone(),
            Some(&span),
        ));
        let node = self.clone();
        let route = route.clone();
        let request = request.clone();
        spawn(timeout(TIMEOUT, async move {
            let _permit = permit;
            let file = node.locate(&index_request).await.ok()?.0.object;
            let bytes = node.read_span(&index_request, file, span.clone()).await?;
            let spans = subsegments(&bytes, span.start)?;
            let recorder = node.clone();
            let record = move || recorder.record_ranges(&index_request, &spans);
            tokio::task::spawn_blocking(record).await.ok()?;
            Some(node.prefetch_after(&route, &request))
        }));
    }

    fn record_ranges(&self, file: &CacheRequest, spans: &[Span]) {
        // One player's telemetry must not be sent again for every other.
        let target = without_cmcd(file.target.as_str());
        for pair in spans.windows(2) {
            let next = SegmentRef {
                site: Site::Same,
                target: target.clone(),
                span: Some(pair[1].clone()),
            };
            let id = self.lookahead.segment_id(&file.key, pair[0].start);
            self.lookahead.set_successor(id, &next);
        }
    }
}
