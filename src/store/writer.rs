//! Puts the bytes of one slice in memory as they arrive, and hands the slice to the eviction policy
//! when it is complete.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ring::digest::{Context, SHA256};

use super::arena::SlotWriter;
use super::buffer::ChargedBytes;
use super::index::Store;
use super::object::Object;
use super::queues::{QueuedSlice, Retention};
use super::quota::Charge;
use super::slice::{Progress, SLICE_OVERHEAD, Slice};
use crate::eviction::Provenance;
use crate::http_cache::SliceIndex;
use crate::plan::ErrorKind;
use crate::telemetry::Source;

/// Bytes appended to an arena slot are published at the latest when there are this many.
const MAX_UNPUBLISHED: usize = 1 << 20;

/// A fill's handle for writing one slice, into an arena slot or else onto the heap.
pub struct SliceWriter {
    store: Arc<Store>,
    object: Arc<Object>,
    index: SliceIndex,
    slice: Arc<Slice>,
    length: usize,
    unpublished: usize,
    slot: Option<SlotWriter>,
    /// Covers the heap bytes and the overhead. An arena slot has its own charge.
    charge: Option<Charge>,
    /// Present if the object has no strong validator.
    hasher: Option<Box<Context>>,
}

impl SliceWriter {
    pub(super) fn new(
        store: Arc<Store>,
        object: Arc<Object>,
        index: SliceIndex,
        slice: Arc<Slice>,
    ) -> Self {
        let expected = object.slice_length(index);
        let slot = expected.and_then(|length| store.memory.allocate_slot(length, SLICE_OVERHEAD));
        let charge = store.memory.body_charge();
        if slot.is_none() {
            let capacity = expected.unwrap_or(0);
            store
                .memory
                .reserve(&charge, SLICE_OVERHEAD + capacity as u64);
            slice.update(|progress| *progress = Progress::Heap(Vec::with_capacity(capacity)));
        }
        let hasher =
            (!object.version.has_strong_validator()).then(|| Box::new(Context::new(&SHA256)));
        Self {
            store,
            object,
            index,
            slice,
            length: 0,
            unpublished: 0,
            slot,
            charge: Some(charge),
            hasher,
        }
    }

    pub fn index(&self) -> SliceIndex {
        self.index
    }

    /// The offset in the object of the next byte that the slice needs.
    pub fn position(&self) -> u64 {
        self.object.slicing.start(self.index) + self.length as u64
    }

    /// The most bytes that the slice can still take.
    pub fn remaining(&self) -> usize {
        self.object
            .slice_length(self.index)
            .unwrap_or(self.object.slicing.size as usize)
            .saturating_sub(self.length)
    }

    /// Where the slice's next bytes belong, if they can be written in place.
    pub fn unwritten(&mut self) -> Option<&mut [u8]> {
        let remaining = self.remaining();
        self.slot.as_mut()?.unwritten().get_mut(..remaining)
    }

    /// Appends the first `count` bytes of [`Self::unwritten`].
    pub fn advance(&mut self, count: usize, source: Source) {
        let Some(slot) = &mut self.slot else { return };
        self.slice.set_source(source);
        if let Some(hasher) = &mut self.hasher {
            hasher.update(&slot.unwritten()[..count]);
        }
        slot.advance(count);
        self.length += count;
        self.unpublished += count;
        if self.unpublished >= MAX_UNPUBLISHED {
            self.publish();
        }
    }

    /// Readers may not see the bytes until [`Self::publish`] is called or the slice is complete.
    pub fn append(&mut self, bytes: &[u8], source: Source) -> io::Result<()> {
        if let Some(space) = self.unwritten() {
            let space = space
                .get_mut(..bytes.len())
                .ok_or_else(|| io::Error::other("a slice outgrew its slot"))?;
            space.copy_from_slice(bytes);
            self.advance(bytes.len(), source);
            return Ok(());
        }
        self.slice.set_source(source);
        let length = self.length + bytes.len();
        // The last bytes become visible only when the slice is complete, so that a viewer who has
        // received them all finds a complete slice on its next request.
        let is_last = self.object.slice_length(self.index) == Some(length);
        if let Some(hasher) = &mut self.hasher {
            hasher.update(bytes);
        }
        self.length = length;
        let slice_size = self.object.slicing.size as usize;
        let grown = self.slice.update(|progress| {
            let Progress::Heap(heap) = progress else {
                return 0;
            };
            let capacity = heap.capacity();
            if length > capacity {
                heap.reserve_exact(
                    length.next_power_of_two().min(slice_size).max(length) - heap.len(),
                );
            }
            heap.extend_from_slice(bytes);
            let grown = heap.capacity() - capacity;
            if is_last {
                *progress = Progress::Full(std::mem::take(heap));
            }
            grown
        });
        if grown > 0
            && let Some(charge) = &self.charge
        {
            self.store.memory.reserve(charge, grown as u64);
        }
        Ok(())
    }

    /// A function that makes the bytes appended so far visible to readers, and wakes them. `None`
    /// if they already are. It can be called while [`Self::unwritten`] is borrowed.
    pub fn publisher(&self) -> Option<impl FnOnce() + use<>> {
        let slot = self
            .slot
            .as_ref()
            .filter(|_| self.unpublished > 0 && self.remaining() > 0)?;
        let (slice, bytes) = (self.slice.clone(), slot.bytes());
        Some(move || slice.update(|progress| *progress = Progress::Arena(bytes)))
    }

    /// Records that the last [`Self::publisher`] has been called.
    pub fn mark_published(&mut self) {
        self.unpublished = 0;
    }

    /// Makes the appended bytes visible to readers, and wakes them.
    pub fn publish(&mut self) {
        if let Some(publish) = self.publisher() {
            publish();
        }
        self.mark_published();
    }

    /// Records the digest of the bytes that readers may have seen so far.
    pub fn record_digest(&self, is_complete: bool) {
        if let Some(hasher) = &self.hasher {
            self.object
                .table
                .write()
                .digests
                .record(self.index, self.length, hasher, is_complete);
        }
    }

    /// Completes the slice and puts it in the eviction queues. `producer` identifies its origin.
    pub fn finish(mut self, producer: u64, retention: Retention) -> Bytes {
        self.record_digest(true);
        if self.slot.is_none() {
            self.move_to_slot();
        }
        let id = self.store.entry_id(&self.object, self.index);
        let slot = self.slot.take();
        let charge = self.charge.take();
        self.slice.complete(id, |progress| match (slot, progress) {
            (Some(slot), _) => slot.bytes(),
            (None, Progress::Heap(heap) | Progress::Full(heap)) => {
                Bytes::from_owner(ChargedBytes {
                    bytes: heap.into(),
                    _charge: charge,
                })
            }
            (None, _) => Bytes::new(),
        });
        let hops = match self.slice.source() {
            Some(Source::Origin) => Provenance::ORIGIN_HOPS,
            Some(Source::Peer) => Provenance::PEER_HOPS,
            Some(Source::Disk | Source::Memory) | None => Provenance::DISK_HOPS,
        };
        let weight = self.length as u64 + SLICE_OVERHEAD;
        self.store.memory.insert(
            id,
            QueuedSlice {
                object: self.object.clone(),
                index: self.index,
                slice: Arc::downgrade(&self.slice),
            },
            weight,
            retention,
            Provenance {
                producer,
                hops,
                worth: self.object.worth(),
            },
        );
        self.slice.complete_bytes().cloned().unwrap_or_default()
    }

    /// Moves a slice from the heap, where it began because its length was unknown, to the arena if
    /// it has proved large enough.
    fn move_to_slot(&mut self) {
        let Some(mut slot) = self.store.memory.allocate_slot(self.length, SLICE_OVERHEAD) else {
            return;
        };
        let is_copied = self.slice.update(|progress| match progress {
            Progress::Heap(heap) | Progress::Full(heap) => slot.append(heap).is_ok(),
            Progress::Arena(_) | Progress::Failed(_) => false,
        });
        if is_copied {
            self.slot = Some(slot);
        }
    }

    /// Discards the slice. Another fill may claim it.
    pub fn abandon(self) {
        self.record_digest(false);
        self.object.table.write().slices.remove(&self.index);
        self.slice.fail(ErrorKind::Abandoned.into());
    }
}
