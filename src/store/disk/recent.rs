//! The latest reads of a disk's blocks and slices, which tell a new reference from one that goes on.

use crate::eviction::EntryId;
use crate::store::slice::Viewer;

const BUCKETS: usize = 4096;
/// A slice is worth a place in memory after this many reads in a row, each soon after the last.
const STREAK_TO_PROMOTE: u8 = 4;

/// The last read of a block.
#[derive(Clone, Copy, Default)]
struct BlockRead {
    id: u64,
    offset: u64,
    viewer: Viewer,
}

/// The last slice that was offered for a block that the disk lacks.
#[derive(Clone, Copy, Default)]
struct Offer {
    id: u64,
    position: u8,
    is_admitted: bool,
}

/// The last read of a slice.
#[derive(Clone, Copy, Default)]
struct SliceRead {
    id: u64,
    time: u32,
    streak: u8,
}

/// Direct-mapped tables. A collision only makes one reference count twice, or a streak start again.
pub struct Recent {
    blocks: Vec<BlockRead>,
    offers: Vec<Offer>,
    slices: Vec<SliceRead>,
    /// Counts the reads of slices.
    clock: u32,
    /// Two reads of a slice are close if fewer than this many others lie between them.
    close: u32,
}

impl Recent {
    pub fn new(slices_in_memory: u64) -> Self {
        Self {
            blocks: vec![BlockRead::default(); BUCKETS],
            offers: vec![Offer::default(); BUCKETS],
            slices: vec![SliceRead::default(); BUCKETS],
            clock: 0,
            close: (slices_in_memory / 2).clamp(1, BUCKETS as u64) as u32,
        }
    }

    /// Records a read at `offset` in the object. Returns the offset of the block's last read, if
    /// this one goes on from it.
    pub fn read_block(&mut self, EntryId(id): EntryId, viewer: Viewer, offset: u64) -> Option<u64> {
        let read = BlockRead { id, offset, viewer };
        let last = std::mem::replace(&mut self.blocks[id as usize % BUCKETS], read);
        (last.id == id && last.viewer == viewer && last.offset < offset).then_some(last.offset)
    }

    /// Records a new reference to a slice, and tells whether it is read so often that memory would
    /// keep it.
    pub fn read_slice(&mut self, EntryId(block): EntryId, position: usize) -> bool {
        let id = block.wrapping_add(position as u64);
        self.clock = self.clock.wrapping_add(1);
        let last = &mut self.slices[id as usize % BUCKETS];
        let is_close = last.id == id && self.clock.wrapping_sub(last.time) <= self.close;
        let streak = if is_close {
            STREAK_TO_PROMOTE.min(last.streak + 1)
        } else {
            0
        };
        *last = SliceRead {
            id,
            time: self.clock,
            streak,
        };
        streak == STREAK_TO_PROMOTE
    }

    /// Whether a block is admitted. A later slice of the last offer shares its verdict; any other
    /// is a new reference, and `decide` is asked.
    pub fn offer(
        &mut self,
        EntryId(id): EntryId,
        position: usize,
        decide: impl FnOnce() -> bool,
    ) -> bool {
        let position = position as u8;
        let last = &mut self.offers[id as usize % BUCKETS];
        let goes_on = last.id == id && last.position < position;
        let is_admitted = if goes_on { last.is_admitted } else { decide() };
        *last = Offer {
            id,
            position,
            is_admitted,
        };
        is_admitted
    }
}
