//! The points at which a placement of blocks takes part in a fetch.

use std::sync::Arc;
use std::time::Duration;

use super::request::CacheRequest;
use crate::http_cache::{Key, SliceIndex, Span};
use crate::overlay::NodeName;
use crate::store::{Object, Retention};
use crate::telemetry::Source;

/// What `fetch` asks of a placement, and tells it. `placement` implements this.
pub trait PlacementHooks: Send + Sync {
    /// The first slice of the next block. A fill ends there, since that block may lie on another node.
    fn block_end(&self, index: SliceIndex) -> SliceIndex;

    /// The other nodes that are known to store the block at `offset`.
    fn owners(&self, key: &Key, offset: u64) -> Vec<NodeName>;

    /// The start of the first block after `offset` that another node stores.
    fn next_owned(&self, key: &Key, offset: u64) -> Option<u64>;

    /// How a new slice is held until [`Self::slice_arrived`] has decided.
    fn first_retention(&self, object: &Object) -> Retention;

    /// A slice is now whole in memory.
    fn slice_arrived(
        &self,
        request: &CacheRequest,
        object: &Arc<Object>,
        index: SliceIndex,
        source: Source,
    );

    /// A viewer read a span within one slice. `is_first` says that it is the request's first read.
    fn viewed(&self, request: &Arc<CacheRequest>, object: &Arc<Object>, span: Span, is_first: bool);

    /// A slice took this long to come from the disk.
    fn waited_for_disk(&self, wait: Duration);

    /// Queues the slices that have lately been placed here for the disk.
    fn save_to_disk(&self);
}
