//! Finds objects on the disks, and reads their slices.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;

use super::cache::{DiskCache, Holder};
use super::device::ReadError;
use super::open_file::{Delivery, SliceRange};
use super::record::StoredObject;
use super::tier::DiskTier;
use crate::http_cache::{Key, SliceIndex};
use crate::store::location::{Location, block_id};
use crate::store::object::Object;
use crate::store::slice::Viewer;

/// How a slice on disk should be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DiskRead {
    /// Only the bytes that are wanted.
    Range,
    /// All of it, into memory.
    Load,
}

impl DiskTier {
    pub(super) fn holder(
        &self,
        object: &Object,
        index: SliceIndex,
    ) -> Option<(Arc<DiskCache>, Location, Holder)> {
        let location = object.location()?;
        let cache = self.cache_at(&location)?;
        let holder = cache.holder(&location, index)?;
        Some((cache, location, holder))
    }

    pub(in crate::store) fn has_slice(&self, object: &Object, index: SliceIndex) -> bool {
        self.holder(object, index).is_some()
    }

    /// The latest stored object that matches a request. It may be on any disk, since disks come and go.
    pub(in crate::store) async fn find(
        &self,
        key: &Key,
        request: &HeaderMap,
    ) -> Result<Option<StoredObject>, ReadError> {
        let fingerprint = key.fingerprint();
        let mut found = Vec::new();
        let mut failure = None;
        for cache in self.online().filter(|cache| cache.may_have(fingerprint)) {
            let objects = match cache.device.watch(cache.objects(fingerprint)).await {
                Ok(objects) => objects,
                Err(error) => {
                    failure = Some(error);
                    continue;
                }
            };
            let (dead, alive): (Vec<_>, Vec<_>) = objects
                .into_iter()
                .partition(|stored| cache.is_dead(stored));
            if !dead.is_empty() {
                self.sweep(&cache, fingerprint);
            }
            found.extend(alive.into_iter().filter(|stored| {
                stored.key == *key
                    && stored.variant.length.is_some()
                    && stored.head.vary_key.matches(request)
            }));
        }
        // The disk that failed may have a later version than those that were found.
        if let Some(error) = failure {
            return Err(error);
        }
        Ok(found
            .into_iter()
            .max_by_key(|stored| stored.head.freshness.validated_at))
    }

    /// How to read `range` of a slice; `None` if it is not on disk. A viewer's read is a reference.
    pub fn plan_read(
        &self,
        object: &Object,
        index: SliceIndex,
        range: &Range<usize>,
        viewer: Option<Viewer>,
    ) -> Option<DiskRead> {
        let (cache, location, holder) = self.holder(object, index)?;
        let offset = object.slicing.start(index) + range.start as u64;
        let place = self.shared.layout.place(index);
        let is_hot = viewer.is_some_and(|viewer| {
            cache
                .files
                .index
                .lock()
                .note_read(&location, place, viewer, offset)
        });
        let is_free = self.is_free_to_load(object, index, range);
        Some(if holder != Holder::BlockFile || is_hot || is_free {
            DiskRead::Load
        } else {
            DiskRead::Range
        })
    }

    /// Whether loading a slice would cost no more reading and no eviction.
    fn is_free_to_load(&self, object: &Object, index: SliceIndex, range: &Range<usize>) -> bool {
        object.slice_length(index) == Some(range.len())
            && self.shared.memory.has_space_for(range.len() as u64)
    }

    /// A view of `range` from the start of a slice, if that is in the page cache, unless the slice should be loaded.
    /// It counts as a reference. See [`Delivery::Socket`].
    pub(in crate::store) fn view(
        &self,
        object: &Object,
        index: SliceIndex,
        range: Range<usize>,
        viewer: Viewer,
    ) -> Option<Bytes> {
        let location = object
            .location()
            .filter(|_| !self.is_free_to_load(object, index, &range))?;
        let cache = self.disks.get(usize::from(location.disk))?.cache.load();
        let files = &cache.as_ref()?.files;
        let place = self.shared.layout.place(index);
        let offset = object.slicing.start(index) + range.start as u64;
        let file = files
            .index
            .lock()
            .open_file(block_id(location.head_id(), place.block));
        let view = file
            .filter(|file| file.header.copy == location.copy)?
            .view(&SliceRange {
                position: place.position,
                range,
            })?;
        if files
            .index
            .lock()
            .note_read(&location, place, viewer, offset)
        {
            return None;
        }
        self.metrics.read_bytes.inc_by(view.len() as u64);
        Some(view)
    }

    /// The first bytes of `range` of a slice, as many as `delivery` allows.
    pub async fn read(
        &self,
        object: &Object,
        index: SliceIndex,
        range: Range<usize>,
        delivery: Delivery,
    ) -> Result<Bytes, ReadError> {
        let location = object.location().ok_or(ReadError::Gone)?;
        let cache = self.cache_at(&location).ok_or(ReadError::Gone)?;
        cache.read(location, index, range, delivery).await
    }

    pub async fn read_slice(&self, object: &Object, index: SliceIndex) -> Result<Bytes, ReadError> {
        let length = object
            .slice_length(index)
            .unwrap_or(self.shared.layout.slice_size);
        self.read(object, index, 0..length, Delivery::Whole).await
    }
}
