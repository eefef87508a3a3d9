//! What all of a node's fetches share.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, SystemTime};

use http::HeaderMap;

use super::hooks::PlacementHooks;
use super::in_flight::InFlight;
use super::peers::Peers;
use crate::http_cache::{Key, NoCacheReason, SliceIndex, Span, VaryKey, WantedCopy};
use crate::store::{Object, Retention, Store};
use crate::support::LruMap;
use crate::telemetry::FetchMetrics;
use crate::wire::ObjectRequest;

const MAX_UNCACHEABLE_MARKS: u64 = 50_000;
const UNCACHEABLE_MARK_LIFETIME: Duration = Duration::from_secs(60);

/// A node's store, with the means to fill it.
pub struct Fetcher {
    pub store: Arc<Store>,
    /// `None` on a lone node.
    pub peers: Option<Arc<Peers>>,
    /// `None` under `pool` and `edge`.
    pub placement: Option<Box<dyn PlacementHooks>>,
    pub(super) in_flight: InFlight,
    /// The keys whose last response could not be stored: Varnish's hit-for-miss. Their
    /// requests wait neither for each other nor for the cluster.
    pub(super) uncacheable: LruMap<Key, NoCacheReason>,
    /// The responses that this node, as a home, is passing on. No other node could take them over.
    pub passes_for_peers: AtomicUsize,
    pub(super) metrics: FetchMetrics,
}

impl Fetcher {
    pub fn new(
        store: Arc<Store>,
        peers: Option<Arc<Peers>>,
        placement: Option<Box<dyn PlacementHooks>>,
        metrics: FetchMetrics,
    ) -> Arc<Self> {
        Arc::new(Self {
            store,
            peers,
            placement,
            in_flight: InFlight::default(),
            uncacheable: LruMap::new(MAX_UNCACHEABLE_MARKS, Some(UNCACHEABLE_MARK_LIFETIME)),
            passes_for_peers: AtomicUsize::new(0),
            metrics,
        })
    }

    /// What to ask of a peer. It holds neither Cookie nor Authorization.
    pub fn object_request(
        &self,
        key: &Key,
        headers: &HeaderMap,
        span: Span,
        copy: WantedCopy,
    ) -> ObjectRequest {
        let ms_since = |time: SystemTime| time.elapsed().unwrap_or_default().as_millis() as u64;
        ObjectRequest {
            key: key.clone(),
            headers: VaryKey::headers_for_peers(headers),
            span,
            copy,
            purges: self.store.purges.cursor(),
            checked_within_ms: self.store.outdated_before(key).map(ms_since),
            takes_stale_head: false,
            takes_weak_etag: true,
        }
    }

    /// How a slice is held when it has just entered memory.
    pub(super) fn first_retention(&self, object: &Object) -> Retention {
        self.placement
            .as_ref()
            .map_or(Retention::Placed, |placement| {
                placement.first_retention(object)
            })
    }

    /// The slice at which a fill that is at `index` must end at the latest.
    pub(super) fn fill_limit(&self, object: &Object, index: SliceIndex) -> SliceIndex {
        match &self.placement {
            Some(placement) if object.is_seekable() => placement.block_end(index),
            _ => SliceIndex(u64::MAX),
        }
    }
}
