//! A node as the home of some keys: whether it takes a peer's request, and on which of its own routes.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::stream::{self, BoxStream, StreamExt};
use http::Method;

use super::state::Node;
use crate::fetch::CacheRequest;
use crate::overlay::pool::{OriginPath, reach};
use crate::store::Delivery;
use crate::wire::{Frame, HomeRequest, ObjectRequest, PoolStatus};

impl Node {
    /// What this node tells the peers that ping it; `None` unless its placement is `pool`.
    pub(super) fn pool_status(&self) -> Option<PoolStatus> {
        let pool = self.fetcher.peers.as_ref()?.pool.as_ref()?;
        let routes = self.routes.load();
        let origins = routes
            .all()
            .map(|route| (route.origin.id, route.origin.path()));
        Some(PoolStatus {
            is_busy: self.is_busy(),
            origins: origins
                .filter(|(_, path)| *path != OriginPath::Unknown)
                .collect(),
            keys: pool.feed.lock().position(),
        })
    }

    /// The round trip beyond which a peer is sooner than none of this node's origins.
    pub(super) fn holder_reach(&self) -> Duration {
        let routes = self.routes.load();
        let cached = routes.all().filter(|route| !route.bypasses);
        cached
            .map(|route| reach(route.origin.least_delay()))
            .max()
            .unwrap_or_default()
    }

    /// Whether what is left of the node is needed for its own viewers.
    fn is_busy(&self) -> bool {
        let max_connections = i64::from(self.settings.limits.max_connections);
        self.is_draining.load(Relaxed)
            || 10 * self.metrics.connections.get() >= 9 * max_connections
            || self
                .fetcher
                .store
                .memory
                .exceeds_after_eviction(self.max_memory)
    }

    pub(super) fn serve_as_home(
        &self,
        wanted: ObjectRequest,
        home: &HomeRequest,
        keepalive: Duration,
        delivery: Delivery,
    ) -> BoxStream<'static, Frame> {
        let key = wanted.key.clone();
        let frames = self.request_from_peer(&wanted, home).and_then(|request| {
            self.fetcher
                .clone()
                .serve_as_home(request, wanted, home, keepalive, delivery)
        });
        frames.unwrap_or_else(|cause| {
            tracing::debug!("declining {key} for peer {}: {cause:#}", home.from);
            stream::iter([Frame::Declined(None)]).boxed()
        })
    }

    /// The viewer's request on this node's own routes. A peer never names an origin.
    fn request_from_peer(
        &self,
        wanted: &ObjectRequest,
        home: &HomeRequest,
    ) -> Result<CacheRequest> {
        ensure!(!self.is_busy(), "this node is draining or overloaded");
        ensure!(home.target.starts_with('/'), "the target is not a path");
        let mut headers = wanted
            .headers
            .to_headers()
            .context("the headers are not valid")?;
        ensure!(
            !self.origins.identity.has_forwarded(&headers),
            "the request has come from this node"
        );
        let routes = self.routes.load();
        let found = routes
            .find(&headers, home.target.parse()?)
            .ok()
            .context("no route serves it")?;
        ensure!(!found.route.bypasses, "its route is not cached");
        found.route.strip_request_headers(&mut headers);
        Ok(CacheRequest {
            is_prefetch: home.is_prefetch,
            forwarded: Some(home.forwarded.clone()),
            ..CacheRequest::new(
                found.route.origin.clone(),
                Method::GET,
                found.target,
                headers,
                home.client,
            )
        })
    }
}
