//! Gets what the store lacks. An opening brings an object's head; fills bring its slices from the
//! disk, a peer or the origin; readers follow the fills and set their pace.

mod feed;
mod fill;
mod opening;
mod origin;
mod passing;
mod peers;
mod placement;
mod reader;
mod refetch;
mod request;
mod source;
mod supply;

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

pub use opening::{CachedResponse, MissResult};
pub use origin::{Origin, OriginError, Origins};
pub use passing::PassThrough;
pub use peers::{ClusterView, Peers};
pub use placement::{BlockRequest, PlacementDriver};
pub use reader::Reader;
pub use request::CacheRequest;

use self::opening::InFlight;
use crate::http_cache::{NoCacheReason, SliceIndex};
use crate::store::{Object, Store};
use crate::telemetry::FetchMetrics;

const MAX_UNCACHEABLE_MARKS: u64 = 50_000;
const UNCACHEABLE_MARK_LIFETIME: Duration = Duration::from_secs(60);

pub struct Fetcher {
    pub store: Arc<Store>,
    pub peers: Option<Arc<Peers>>,
    pub placement: Option<Arc<PlacementDriver>>,
    openings: InFlight,
    /// The fingerprints of keys whose last response could not be stored. Their requests wait neither
    /// for each other nor for the cluster.
    uncacheable: Cache<u64, NoCacheReason>,
    metrics: FetchMetrics,
}

impl Fetcher {
    pub fn new(
        store: Arc<Store>,
        peers: Option<Arc<Peers>>,
        placement: Option<Arc<PlacementDriver>>,
        metrics: FetchMetrics,
    ) -> Arc<Self> {
        let marks = Cache::builder()
            .max_capacity(MAX_UNCACHEABLE_MARKS)
            .eviction_policy(EvictionPolicy::lru());
        let uncacheable = marks.time_to_live(UNCACHEABLE_MARK_LIFETIME).build();
        Arc::new(Self {
            store,
            peers,
            placement,
            openings: InFlight::default(),
            uncacheable,
            metrics,
        })
    }

    /// Where a run from `index` ends at the latest: under a placement, the next block may lie elsewhere.
    fn run_limit(&self, object: &Object, index: SliceIndex) -> SliceIndex {
        let placement = self.placement.as_ref().filter(|_| object.is_seekable());
        placement.map_or(SliceIndex(u64::MAX), |placement| {
            placement.blocks.end_of(index)
        })
    }
}
