//! Gets what the store lacks. An opening brings an object's head; fills bring its slices from the
//! disk, a peer or the origin; readers follow the fills and set their pace.

mod feed;
mod fill;
mod inquiry;
mod opening;
mod origin;
mod passing;
mod peers;
mod placing;
mod reader;
mod refetch;
mod source;
mod supply;

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

pub use inquiry::Inquiry;
pub use opening::{Opened, Stored};
pub use origin::{Origin, Origins, UpstreamError};
pub use passing::Passed;
pub use peers::{Chart, Peers};
pub use placing::{Address, Placing};
pub use reader::Reader;

use self::opening::Openings;
use crate::semantics::Refusal;
use crate::store::{Object, SliceIndex, Store};
use crate::telemetry::FetchMetrics;

const MAX_UNCACHEABLE_MARKS: u64 = 50_000;
const UNCACHEABLE_MARK_LIFETIME: Duration = Duration::from_secs(60);

pub struct Fetcher {
    pub store: Arc<Store>,
    pub peers: Option<Arc<Peers>>,
    pub placing: Option<Arc<Placing>>,
    openings: Openings,
    /// The fingerprints of keys whose last reply could not be stored. Their requests wait neither
    /// for each other nor for the cluster.
    uncacheable: Cache<u64, Refusal>,
    metrics: FetchMetrics,
}

impl Fetcher {
    pub fn new(
        store: Arc<Store>,
        peers: Option<Arc<Peers>>,
        placing: Option<Arc<Placing>>,
        metrics: FetchMetrics,
    ) -> Arc<Self> {
        let marks = Cache::builder().max_capacity(MAX_UNCACHEABLE_MARKS).eviction_policy(EvictionPolicy::lru());
        let uncacheable = marks.time_to_live(UNCACHEABLE_MARK_LIFETIME).build();
        Arc::new(Self { store, peers, placing, openings: Openings::default(), uncacheable, metrics })
    }

    /// Where a run from `index` ends at the latest: under a placement, the next block may lie elsewhere.
    fn run_limit(&self, object: &Object, index: SliceIndex) -> SliceIndex {
        let placing = self.placing.as_ref().filter(|_| object.is_seekable());
        placing.map_or(SliceIndex(u64::MAX), |placing| placing.blocks.end_of(index))
    }
}
