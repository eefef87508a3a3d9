//! Maps slices to blocks. A file is a title of its own, unless a playlist has listed it as one of a
//! title's segments.

use std::ops::Range;

use http::StatusCode;

use crate::http_cache::playlist::is_playlist;
use crate::http_cache::{Key, SliceIndex, Slicing, Span, short_digest};
use crate::overlay::placement::{Block, BlockAccess, BlockInfo, OriginId};
use crate::store::{Object, SLICE_OVERHEAD, Store};
use crate::support::LruMap;

const MAX_SEGMENTS: u64 = 100_000;

/// The mapping from offsets in objects to blocks, with the segments learned from playlists.
pub struct Blocks {
    slicing: Slicing,
    /// The length of a block: in slices for a file, and in segments for a playlist's title.
    block_length: u32,
    /// A hash of the block size. It is mixed into every title's id, so that nodes with different
    /// block sizes never mistake each other's blocks for their own.
    salt: u64,
    /// The known segments, by the fingerprints of their keys.
    segments: LruMap<u64, Segment>,
}

/// A segment's position in its title.
#[derive(Clone, Copy)]
struct Segment {
    block: Block,
    blocks_in_title: u32,
    segments_in_block: u32,
    begins_block: bool,
    ends_title: bool,
}

/// The part of an object that lies in one block.
pub(super) struct BlockRange {
    pub info: BlockInfo,
    pub span: Span,
    begins_block: bool,
    ends_title: bool,
}

/// Whether placement manages an object. Playlists are left out, since they are small and every node
/// needs them without delay.
pub(super) fn is_placed(object: &Object) -> bool {
    let head = object.head();
    head.status == StatusCode::OK
        && !head.vary_key.varies_on_credentials()
        && !is_playlist(object.key.path())
}

impl Blocks {
    pub(super) fn new(slicing: Slicing, block_length: u32) -> Self {
        let block_size = slicing.size * u64::from(block_length);
        Self {
            slicing,
            block_length,
            salt: short_digest(&block_size.to_le_bytes())[0],
            segments: LruMap::new(MAX_SEGMENTS, None),
        }
    }

    /// Records the segments of a title, given in the order in which they play.
    pub fn learn(&self, segments: &[Key]) {
        let fingerprints: Vec<_> = segments.iter().map(Key::fingerprint).collect();
        // The title's id is a hash of all its segments, since titles may share their first segments
        // and a playlist's own URL may differ from viewer to viewer.
        let concatenated: Vec<_> = fingerprints
            .iter()
            .flat_map(|fingerprint| fingerprint.to_le_bytes())
            .collect();
        let title = short_digest(&concatenated)[1] ^ self.salt;
        let count = segments.len() as u32;
        for (fingerprint, position) in fingerprints.into_iter().zip(0..) {
            let number = position / self.block_length;
            let segment = Segment {
                block: Block { title, number },
                blocks_in_title: count.div_ceil(self.block_length),
                segments_in_block: self.block_length.min(count - number * self.block_length),
                begins_block: position % self.block_length == 0,
                ends_title: position + 1 == count,
            };
            self.segments.insert(&fingerprint, segment);
        }
    }

    pub(super) fn segment_count(&self) -> u64 {
        self.segments.prune()
    }

    /// The bytes in one block of a file.
    fn block_size(&self) -> u64 {
        self.slicing.size * u64::from(self.block_length)
    }

    /// The first slice of the block after the one that `index` is in.
    pub(super) fn block_end(&self, index: SliceIndex) -> SliceIndex {
        let length = u64::from(self.block_length);
        index.plus(length - index.0 % length)
    }

    /// The block at an offset of the object whose key has this fingerprint.
    pub(super) fn block_at(&self, fingerprint: u64, offset: u64) -> Block {
        match self.segments.get(&fingerprint) {
            Some(segment) => segment.block,
            None => Block {
                title: fingerprint ^ self.salt,
                number: u32::try_from(offset / self.block_size()).unwrap_or(u32::MAX),
            },
        }
    }

    /// The offsets after `offset` at which a file's blocks start. A segment has none, since it lies
    /// in one block.
    pub(super) fn starts_after(&self, fingerprint: u64, offset: u64) -> impl Iterator<Item = u64> {
        let size = self.block_size();
        let first = if self.segments.contains_key(&fingerprint) {
            None
        } else {
            (offset - offset % size).checked_add(size)
        };
        std::iter::successors(first, move |start| start.checked_add(size))
    }

    /// The part of an object that lies in the same block as the slice at `index`. Returns `None` if
    /// placement does not manage the object, or its length is not yet known.
    pub(super) fn block_range(
        &self,
        object: &Object,
        origin: OriginId,
        index: SliceIndex,
    ) -> Option<BlockRange> {
        let length = object.length()?;
        if length == 0 || !is_placed(object) || object.is_invalidated() {
            return None;
        }
        let fingerprint = object.key.fingerprint();
        let segment = self.segments.get(&fingerprint);
        // An object that cannot be fetched in ranges is of no use in parts, so it is not divided.
        let step = if object.is_seekable() && segment.is_none() {
            self.block_size()
        } else {
            length
        };
        let start = self.slicing.start(index).min(length - 1) / step * step;
        let span = start..length.min(start.saturating_add(step));
        let span_size = stored_size(object, self.slicing.indices(&span));
        let blocks = match segment {
            Some(segment) => segment.blocks_in_title,
            None => u32::try_from(length.div_ceil(step)).ok()?,
        };
        // The other segments of a block are taken to be as large as this one.
        let segments_in_block = segment.map_or(1, |segment| segment.segments_in_block);
        let is_portable = object.is_seekable() || length <= self.slicing.size;
        let info = BlockInfo {
            block: self.block_at(fingerprint, start),
            size: span_size.saturating_mul(segments_in_block.into()),
            blocks,
            origin,
            is_portable,
        };
        Some(BlockRange {
            info,
            begins_block: segment.is_none_or(|segment| segment.begins_block),
            ends_title: segment.map_or(span.end == length, |segment| segment.ends_title),
            span,
        })
    }
}

/// The memory that a range of slices takes, including their overhead and their object's head.
pub(super) fn stored_size(object: &Object, slices: Range<SliceIndex>) -> u64 {
    let offset = |index| {
        object
            .slicing
            .start(index)
            .min(object.length().unwrap_or(0))
    };
    let start = offset(slices.start);
    let end = offset(slices.end);
    let count = slices.end.0 - slices.start.0;
    let overhead = count.saturating_mul(SLICE_OVERHEAD) + Store::overhead_of(object);
    (end - start).saturating_add(overhead)
}

impl BlockRange {
    /// The range of a handoff, whose sender has named the block.
    pub fn of_handoff(info: BlockInfo, span: Span) -> Self {
        Self {
            info,
            span,
            begins_block: false,
            ends_title: false,
        }
    }

    /// Describes a viewer's read within this range. `is_first` marks its request's first read.
    pub fn access(&self, read: &Span, is_first: bool) -> BlockAccess {
        let is_at_start = read.start == self.span.start;
        let share = (read.end - read.start) as f64 / (self.span.end - self.span.start) as f64;
        BlockAccess {
            share: share.min(1.0),
            is_reference: is_first || is_at_start,
            is_entry: is_at_start && self.begins_block,
            is_exit: self.ends_title && read.end >= self.span.end,
        }
    }
}
