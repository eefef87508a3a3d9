//! Serves a slice that is in memory, and tells the eviction policies of each read.

use std::sync::Arc;

use bytes::Bytes;

use super::index::Store;
use super::object::Object;
use super::slice::{Slice, Viewer};
use crate::http_cache::{SliceIndex, Span};

impl Store {
    /// The bytes of `span`, if they lie in one complete slice in memory. This is the usual hit.
    pub fn read_complete_slice(
        &self,
        object: &Arc<Object>,
        span: &Span,
        viewer: Viewer,
    ) -> Option<Bytes> {
        let index = self.slicing.index(span.start);
        let base = self.slicing.start(index);
        let table = object.table.read();
        let slice = table.slices.get(&index)?;
        let bytes = slice.complete_bytes()?;
        if span.end - base > bytes.len() as u64 {
            return None;
        }
        let offset = (span.start - base) as usize;
        let bytes = bytes.slice(offset..(span.end - base) as usize);
        if self.note_memory_read(slice, viewer, offset) {
            let slice = slice.clone();
            drop(table);
            self.report_to_disk(object, index, &slice, viewer);
        }
        Some(bytes)
    }

    /// Records, for the eviction policies, that a viewer began to read a slice at `offset`.
    pub fn note_read(
        &self,
        object: &Arc<Object>,
        index: SliceIndex,
        slice: &Slice,
        viewer: Viewer,
        offset: usize,
    ) {
        if self.note_memory_read(slice, viewer, offset) {
            self.report_to_disk(object, index, slice, viewer);
        }
    }

    /// Tells whether the disk should learn of the read too.
    fn note_memory_read(&self, slice: &Slice, viewer: Viewer, offset: usize) -> bool {
        if !slice.note_read(viewer, offset) {
            return false;
        }
        let Some(id) = slice.id() else { return false };
        self.memory.touch(id);
        self.disk
            .as_ref()
            .is_some_and(|disk| disk.is_report_due(slice))
    }

    /// The caller must hold no object's lock.
    fn report_to_disk(
        &self,
        object: &Arc<Object>,
        index: SliceIndex,
        slice: &Slice,
        viewer: Viewer,
    ) {
        if let (Some(disk), Some(bytes)) = (&self.disk, slice.complete_bytes()) {
            disk.note_memory_hit(object, index, bytes, viewer);
        }
    }

    /// Records, for the eviction policy, that a response was made from the head alone.
    pub fn note_head_read(&self, object: &Object) {
        let first = object
            .table
            .read()
            .slices
            .first_key_value()
            .and_then(|(_, slice)| slice.id());
        if let Some(id) = first {
            self.memory.touch(id);
        }
    }
}
