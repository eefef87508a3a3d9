//! Fetches the blocks that the budget placement has pinned and lacks.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::{own_sender, speculative};
use crate::fetch::{BlockRequest, PlacementDriver, Reader};
use crate::node::Node;

const AT_ONCE: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(120);

impl Node {
    pub(in crate::node) fn start_pinning(self: &Arc<Self>, placement: &Arc<PlacementDriver>) {
        for (node, placement) in std::iter::repeat_n((self.clone(), placement.clone()), AT_ONCE) {
            tokio::spawn(async move {
                loop {
                    // One that fails is tried again once a viewer has asked for it.
                    let _ =
                        timeout(TIMEOUT, node.fetch_pinned(placement.next_unfetched().await)).await;
                }
            });
        }
    }

    async fn fetch_pinned(
        &self,
        BlockRequest {
            target,
            headers,
            span,
        }: BlockRequest,
    ) -> Option<()> {
        let routes = self.routes.load_full();
        let routed = routes
            .find(&headers, target.parse().ok()?)
            .ok()
            .filter(|routed| !routed.route.bypasses)?;
        let request = speculative(
            &routed.route.origin,
            &headers,
            own_sender(),
            routed.target,
            Some(&span),
        );
        let object = self.locate(&request).await.ok()?.0.object;
        let mut reader = Reader::new(&self.fetcher, &request, object, span, false);
        while reader.next().await.ok()?.is_some() {}
        Some(())
    }
}
