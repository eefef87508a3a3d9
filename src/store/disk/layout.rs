//! Where a slice lies: in which block's file, and where in that file.
//!
//! A file begins with one sector of header. Each slice has a fixed place after it, so a file that
//! lacks a slice has a hole there.

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::eviction::EntryId;
use crate::http_cache::SliceIndex;
use crate::store::buffer::SECTOR;

/// A slice has a checksum for each chunk of this size.
pub const CHUNK: usize = 64 << 10;
pub const MAX_SLICES_IN_BLOCK: usize = 16;
const MAX_BLOCK_SIZE: usize = 16 << 20;

/// The layout of block files, which follows from the slice size.
#[derive(Clone, Copy)]
pub struct Layout {
    pub slice_size: usize,
    pub slices_in_block: usize,
}

/// Where a slice lies in its object.
#[derive(Clone, Copy)]
pub struct Place {
    pub block: u64,
    /// Among the slices of the block.
    pub position: usize,
}

impl Layout {
    pub fn new(slice_size: u64) -> Self {
        let slice_size = slice_size as usize;
        Self {
            slice_size,
            slices_in_block: (MAX_BLOCK_SIZE / slice_size).clamp(1, MAX_SLICES_IN_BLOCK),
        }
    }

    pub fn place(self, index: SliceIndex) -> Place {
        Place {
            block: index.0 / self.slices_in_block as u64,
            position: (index.0 % self.slices_in_block as u64) as usize,
        }
    }

    pub fn block_size(self) -> u64 {
        (self.slice_size * self.slices_in_block) as u64
    }

    fn stride(self) -> usize {
        self.slice_size.next_multiple_of(SECTOR)
    }

    /// Where the slice at `position` begins in its file.
    pub fn offset(self, position: usize) -> usize {
        SECTOR + position * self.stride()
    }

    /// The position of the slice at an offset in a file.
    pub fn position_at(self, offset: usize) -> usize {
        offset.saturating_sub(SECTOR) / self.stride()
    }

    /// Where a record lies that does not fit in the header.
    pub fn tail_offset(self) -> usize {
        self.offset(self.slices_in_block)
    }
}

/// The chunks of a slice that hold `range` of it.
pub fn chunks_of(range: &Range<usize>) -> Range<usize> {
    range.start / CHUNK..range.end.div_ceil(CHUNK)
}

/// The files are spread over 256 folders, by the first byte of their ids.
pub fn path_of(root: &Path, EntryId(id): EntryId) -> PathBuf {
    root.join(format!("{:02x}/{id:016x}", id >> 56))
}

/// The id that a file's name stands for, if it is a block's.
pub fn id_named(name: &str) -> Option<EntryId> {
    let id = u64::from_str_radix(name, 16).ok()?;
    (name == format!("{id:016x}")).then_some(EntryId(id))
}
