//! What the planner may look at. The driver gathers it anew for each event, so it is never out of date.

use std::sync::Arc;
use std::time::Duration;

use super::error::Invalidation;
use super::request::Request;
use crate::http_cache::{Head, SliceIndex, Slicing, Version};
use crate::overlay::pool::Sources;
use crate::overlay::{NodeName, OriginDelay};

/// The state of the world at one event.
pub struct Facts<'a> {
    /// The time since any fixed moment.
    pub now: Duration,
    pub request: Request<'a>,
    pub slicing: Slicing,
    /// While the request waits for headers, the stale or incomplete copy that it found, if any. After
    /// that, the object that is being filled.
    pub object: Option<StoredObject>,
    /// `None` on a lone node.
    pub cluster: Option<&'a dyn Cluster>,
}

/// A snapshot of an object in this node's store.
#[derive(Clone)]
pub struct StoredObject {
    pub head: Arc<Head>,
    pub version: Version,
    /// `None` while the object is still growing.
    pub length: Option<u64>,
    /// False once the origin has ignored or mishandled a range of it.
    pub ranges_work: bool,
    pub invalidation: Option<Invalidation>,
    /// It has all the bytes that the request wants, or a validator to fetch them by.
    pub can_serve_request: bool,
    /// It has all the bytes that the request wants, or a fill is bringing them.
    pub has_wanted_bytes: bool,
    /// It answered a HEAD request, and can take no bytes.
    pub is_head_only: bool,
    /// Present if it has no strong validator.
    pub digested: Option<DigestedSlices>,
}

/// The slices of an object without a validator whose digests are known. A second response is trusted
/// only after it has repeated them.
#[derive(Clone, Copy)]
pub struct DigestedSlices {
    pub first: SliceIndex,
    /// The first slice that has not arrived whole.
    pub frontier: SliceIndex,
    /// No byte has arrived at all.
    pub is_empty: bool,
}

/// What a node knows of its cluster, as it bears on one key.
pub trait Cluster {
    /// Whether there are peers on which this request may wait.
    fn has_peers(&self) -> bool;

    /// The measured time to first byte of the key's origin.
    fn origin_delay(&self) -> OriginDelay;

    /// How long all the queries of one search may take together.
    fn query_deadline(&self) -> Duration;

    /// `None` for a peer that has not been measured, or missed its last ping.
    fn round_trip(&self, peer: &NodeName) -> Option<Duration>;

    /// The choices under `pool`; `None` if this node searches the tree instead.
    fn pool_sources(&self) -> Option<Sources> {
        None
    }

    /// Whether every miss is to begin with a query to every node.
    fn floods(&self) -> bool {
        false
    }

    /// The peers that a placement knows to store the block at `offset`.
    fn owners(&self, _offset: u64) -> Vec<NodeName> {
        Vec::new()
    }

    /// The start of the first block after `offset` that a placement knows a peer to store.
    fn next_owned(&self, _offset: u64) -> Option<u64> {
        None
    }
}

impl<'a> Facts<'a> {
    pub(super) fn cluster_with_peers(&self) -> Option<&'a dyn Cluster> {
        self.cluster.filter(|cluster| cluster.has_peers())
    }

    /// Whether a peer's fresh copy could give the request its headers.
    pub(super) fn may_use_peers(&self) -> bool {
        let request = &self.request;
        let is_doubted = |object: &StoredObject| request.doubts_length(&object.head, object.length);
        !request.is_head_request()
            && !request.directives.no_cache
            && !self.object.as_ref().is_some_and(is_doubted)
    }

    /// The stored copy, if confirming it would be enough to answer the request.
    pub(super) fn revalidatable(&self) -> Option<&StoredObject> {
        self.object
            .as_ref()
            .filter(|object| object.invalidation.is_none() && object.can_serve_request)
    }
}

impl StoredObject {
    /// Whether any slice can be fetched on its own, at the cost of that slice alone.
    pub(super) fn is_seekable(&self) -> bool {
        self.version.has_strong_validator() && self.ranges_work && self.length.is_some()
    }
}
