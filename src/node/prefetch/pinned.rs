//! Fetches the blocks that the budget placement has pinned, but that are not stored yet.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::request::{internal_client, prefetch_request};
use crate::fetch::Reader;
use crate::node::state::Node;
use crate::placement::{BlockRequest, PlacementDriver};
use crate::support::spawn;

const CONCURRENCY: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(120);

impl Node {
    pub(in crate::node) fn start_pinning(self: &Arc<Self>, placement: &Arc<PlacementDriver>) {
        for _ in 0..CONCURRENCY {
            let node = self.clone();
            let placement = placement.clone();
            spawn(async move {
                loop {
                    let block = placement.next_unfetched().await;
                    // A block whose fetch fails is tried again once a viewer has requested it.
                    let _ = timeout(TIMEOUT, node.fetch_pinned(block)).await;
                }
            });
        }
    }

    async fn fetch_pinned(&self, block: BlockRequest) -> Option<()> {
        let BlockRequest {
            target,
            headers,
            span,
        } = block;
        let routes = self.routes.load_full();
        let route_match = routes.find(&headers, target.parse().ok()?).ok()?;
        if route_match.route.bypasses {
            return None;
        }
        let request = Arc::new(prefetch_request(
            &route_match.route.origin,
            &headers,
            internal_client(),
            route_match.target,
            Some(&span),
        ));
        let object = self.locate(&request).await.ok()?.0.object;
        let mut reader = Reader::new(&self.fetcher, &request, object, span, false);
        while reader.next().await.ok()?.is_some() {}
        Some(())
    }
}
