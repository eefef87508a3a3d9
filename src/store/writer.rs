//! Puts the bytes of one slice in memory as they arrive, and hands the slice to the eviction
//! policy when it is whole.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ring::digest::{Context, SHA256};

use super::arena::SlotWriter;
use super::budget::Charge;
use super::index::Store;
use super::object::Object;
use super::queues::Retention;
use super::slice::{FillError, Progress, Slice};
use crate::eviction::Provenance;
use crate::http_cache::SliceIndex;
use crate::telemetry::Source;

/// What a slice costs beside its bytes: its own struct, and its places in the object and the policy.
pub const SLICE_OVERHEAD: u64 = 448;
const MAX_UNPUBLISHED: usize = 1 << 20;

pub struct SliceWriter {
    store: Arc<Store>,
    object: Arc<Object>,
    index: SliceIndex,
    slice: Arc<Slice>,
    length: usize,
    unpublished: usize,
    slot: Option<SlotWriter>,
    /// For the heap and the overhead; a slot has its own.
    charge: Option<Charge>,
    /// Present if the object has no strong validator.
    hasher: Option<Box<Context>>,
}

/// Heap bytes that count against the budget for as long as any viewer holds them.
struct Charged {
    bytes: Box<[u8]>,
    _charge: Option<Charge>,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl SliceWriter {
    pub(super) fn new(
        store: Arc<Store>,
        object: Arc<Object>,
        index: SliceIndex,
        slice: Arc<Slice>,
    ) -> Self {
        let expected = object.slice_length(index);
        let slot = expected.and_then(|length| store.memory.slot_for(length, SLICE_OVERHEAD));
        let charge = store.memory.empty_charge();
        if slot.is_none() {
            let capacity = expected.unwrap_or(0);
            store
                .memory
                .reserve(&charge, SLICE_OVERHEAD + capacity as u64);
            slice.advance(|progress| *progress = Progress::Heap(Vec::with_capacity(capacity)));
        }
        let hasher = (!object.version.is_validated()).then(|| Box::new(Context::new(&SHA256)));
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

    /// How many more bytes it takes, at most.
    pub fn remaining(&self) -> usize {
        self.object
            .slice_length(self.index)
            .unwrap_or(self.object.slicing.size as usize)
            .saturating_sub(self.length)
    }

    /// Readers may not see the bytes until [`Self::show`] is called or the slice is whole.
    pub fn append(&mut self, bytes: &[u8], source: Source) -> io::Result<()> {
        self.slice.begin(source);
        let length = self.length + bytes.len();
        // The last bytes show only when the slice is whole, so that a viewer who has them all finds
        // it whole on asking again.
        let is_last = self.object.slice_length(self.index) == Some(length);
        if let Some(hasher) = &mut self.hasher {
            hasher.update(bytes);
        }
        self.length = length;
        if let Some(slot) = &mut self.slot {
            slot.append(bytes)?;
            self.unpublished += bytes.len();
            if self.unpublished >= MAX_UNPUBLISHED {
                self.publish();
            }
            return Ok(());
        }
        let most = self.object.slicing.size as usize;
        let grown = self.slice.advance(|progress| {
            let Progress::Heap(heap) = progress else {
                return 0;
            };
            let capacity = heap.capacity();
            if length > capacity {
                heap.reserve_exact(length.next_power_of_two().min(most).max(length) - heap.len());
            }
            heap.extend_from_slice(bytes);
            let grown = heap.capacity() - capacity;
            if is_last {
                *progress = Progress::Full(std::mem::take(heap));
            }
            grown
        });
        if let Some(charge) = self.charge.as_ref().filter(|_| grown > 0) {
            self.store.memory.reserve(charge, grown as u64);
        }
        Ok(())
    }

    pub fn has_unpublished(&self) -> bool {
        self.unpublished > 0
    }

    /// Wakes the readers for what has been appended.
    pub fn publish(&mut self) {
        if let Some(slot) = self
            .slot
            .as_ref()
            .filter(|_| self.has_unpublished() && self.remaining() > 0)
        {
            self.slice
                .advance(|progress| *progress = Progress::Mapped(slot.bytes()));
        }
        self.unpublished = 0;
    }

    /// Notes what readers may have seen of the slice so far.
    pub fn record_digest(&self, whole: bool) {
        if let Some(hasher) = &self.hasher {
            self.object
                .table
                .write()
                .digests
                .record(self.index, self.length, hasher, whole);
        }
    }

    /// `producer` tells origins apart.
    pub fn finish(mut self, producer: u64, retention: Retention) -> Bytes {
        self.record_digest(true);
        if self.slot.is_none() {
            self.move_to_slot();
        }
        let id = self.store.entry_id(&self.object, self.index);
        let (slot, charge) = (self.slot.take(), self.charge.take());
        self.slice.complete(id, |progress| match (slot, progress) {
            (Some(slot), _) => slot.bytes(),
            (None, Progress::Heap(heap) | Progress::Full(heap)) => Bytes::from_owner(Charged {
                bytes: heap.into(),
                _charge: charge,
            }),
            (None, _) => Bytes::new(),
        });
        let hops = match self.slice.source() {
            Some(Source::Origin) => 3,
            Some(Source::Peer) => 2,
            Some(Source::Disk | Source::Memory) | None => 1,
        };
        let weight = self.length as u64 + SLICE_OVERHEAD;
        self.store.memory.admit(
            id,
            &self.object,
            self.index,
            weight,
            (retention, Provenance { producer, hops }),
        );
        self.slice.whole().cloned().unwrap_or_default()
    }

    /// A slice whose length was not known began on the heap. If it proved large, it moves.
    fn move_to_slot(&mut self) {
        let Some(mut slot) = self.store.memory.slot_for(self.length, SLICE_OVERHEAD) else {
            return;
        };
        if self.slice.advance(
            |progress| matches!(progress, Progress::Heap(heap) | Progress::Full(heap) if slot.append(heap).is_ok()),
        ) {
            self.slot = Some(slot);
        }
    }

    /// Gives the slice up. It may be claimed again.
    pub fn abandon(self) {
        self.record_digest(false);
        self.object.table.write().slices.remove(&self.index);
        self.slice.lose(FillError::Abandoned);
    }
}
