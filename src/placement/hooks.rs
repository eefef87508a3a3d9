//! Lets `fetch` call the placement without importing it.

use std::sync::Arc;
use std::time::Duration;

use super::blocks::is_placed;
use super::driver::PlacementDriver;
use crate::fetch::{CacheRequest, PlacementHooks};
use crate::http_cache::{Key, SliceIndex, Span};
use crate::overlay::NodeName;
use crate::store::{Object, Retention};
use crate::telemetry::Source;

/// The driver as `fetch` holds it. The driver's methods need its `Arc`, to start handoffs.
struct Hooks(Arc<PlacementDriver>);

impl PlacementDriver {
    pub fn into_hooks(self: Arc<Self>) -> Box<dyn PlacementHooks> {
        Box::new(Hooks(self))
    }
}

impl PlacementHooks for Hooks {
    fn block_end(&self, index: SliceIndex) -> SliceIndex {
        self.0.blocks.block_end(index)
    }

    fn owners(&self, key: &Key, offset: u64) -> Vec<NodeName> {
        self.0.owners(key, offset)
    }

    fn next_owned(&self, key: &Key, offset: u64) -> Option<u64> {
        self.0.next_owned(key, offset)
    }

    fn first_retention(&self, object: &Object) -> Retention {
        if is_placed(object) {
            Retention::Transient
        } else {
            Retention::Unmanaged
        }
    }

    fn slice_arrived(
        &self,
        request: &CacheRequest,
        object: &Arc<Object>,
        index: SliceIndex,
        source: Source,
    ) {
        self.0.slice_arrived(request, object, index, source);
    }

    fn viewed(
        &self,
        request: &Arc<CacheRequest>,
        object: &Arc<Object>,
        span: Span,
        is_first: bool,
    ) {
        self.0.record_read(request, object, span, is_first);
    }

    fn waited_for_disk(&self, wait: Duration) {
        *self.0.disk_wait.lock() += wait;
    }

    fn save_to_disk(&self) {
        self.0.save_to_disk();
    }
}
