//! Serves a slice that is on disk and not in memory, to a viewer or a peer.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::disk::{Delivery, DiskRead, ReadError};
use super::index::Store;
use super::object::{Object, PLACEHOLDER_SLICE};
use super::queues::Retention;
use super::slice::{SLICE_OVERHEAD, Slice, Viewer};
use crate::http_cache::{SliceIndex, Span};
use crate::telemetry::Source;

/// The slice in which `span` begins, and the part of the span that lies in it.
fn first_slice(object: &Object, span: &Span) -> (SliceIndex, Range<usize>) {
    let slicing = object.slicing;
    let index = slicing.index(span.start);
    let start = slicing.start(index);
    let length = object
        .slice_length(index)
        .map_or(slicing.size, |length| length as u64);
    (
        index,
        (span.start - start) as usize..(span.end - start).min(length) as usize,
    )
}

impl Store {
    /// How to read the start of `span` from disk; `None` if no disk has it. A viewer's read counts
    /// as a reference.
    pub fn plan_disk_read(
        &self,
        object: &Object,
        span: &Span,
        viewer: Option<Viewer>,
    ) -> Option<DiskRead> {
        let (index, range) = first_slice(object, span);
        let plan = self
            .disk
            .as_ref()?
            .plan_read(object, index, &range, viewer)?;
        self.touch_head(object);
        Some(plan)
    }

    /// The head is all that keeps an object in memory whose slices are on disk.
    fn touch_head(&self, object: &Object) {
        let id = object
            .table
            .read()
            .slices
            .get(&PLACEHOLDER_SLICE)
            .and_then(|placeholder| placeholder.id());
        if let Some(id) = id {
            self.memory.touch(id);
        }
    }

    /// A view of `span`, if it is no longer than a slice and can be sent from the page cache. This is the
    /// usual hit on disk. See [`Delivery::Socket`].
    pub fn view_on_disk(&self, object: &Object, span: &Span, viewer: Viewer) -> Option<Bytes> {
        let disk = self.disk.as_ref()?;
        let (index, range) = first_slice(object, span);
        let length = Some(span.end - span.start).filter(|&length| length <= object.slicing.size)?;
        let view = disk.view(
            object,
            index,
            range.start..range.start + length as usize,
            viewer,
        )?;
        self.touch_head(object);
        Some(view)
    }

    /// The first bytes of `span`, verified. A slice that is loaded enters memory with `retention`.
    pub async fn read_disk(
        &self,
        object: &Arc<Object>,
        span: &Span,
        plan: DiskRead,
        delivery: Delivery,
        retention: Retention,
    ) -> Result<Bytes, ReadError> {
        let disk = self.disk.as_ref().ok_or(ReadError::Gone)?;
        let (index, range) = first_slice(object, span);
        if plan == DiskRead::Range {
            return disk.read(object, index, range, delivery).await;
        }
        let bytes = disk.read_slice(object, index).await?;
        let slice = Slice::loaded(self.entry_id(object, index), bytes.clone());
        slice.set_source(Source::Disk);
        slice.note_read(Viewer::unknown(), range.start);
        self.insert_slice(
            object,
            index,
            slice,
            bytes.len() as u64 + SLICE_OVERHEAD,
            retention,
        );
        Ok(bytes.slice(range))
    }
}
