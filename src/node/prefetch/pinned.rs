//! Fetches the blocks that the budget placement has pinned and lacks.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::{own_sender, speculative};
use crate::fetch::{Address, Placing, Reader};
use crate::node::Node;

const AT_ONCE: usize = 4;
const PATIENCE: Duration = Duration::from_secs(120);

impl Node {
    pub(in crate::node) fn start_pinning(self: &Arc<Self>, placing: &Arc<Placing>) {
        for (node, placing) in std::iter::repeat_n((self.clone(), placing.clone()), AT_ONCE) {
            tokio::spawn(async move {
                loop {
                    // One that fails is tried again once a viewer has asked for it.
                    let _ = timeout(PATIENCE, node.fetch_pinned(placing.next_unfetched().await)).await;
                }
            });
        }
    }

    async fn fetch_pinned(&self, Address { target, fields, span }: Address) -> Option<()> {
        let routes = self.routes.load_full();
        let routed = routes.find(&fields, target.parse().ok()?).ok().filter(|routed| !routed.route.bypasses)?;
        let inquiry = speculative(&routed.route.origin, &fields, own_sender(), routed.target, Some(&span));
        let object = self.locate(&inquiry).await.ok()?.0.object;
        let mut reader = Reader::new(&self.fetcher, &inquiry, object, span, false);
        while reader.next().await.ok()?.is_some() {}
        Some(())
    }
}
