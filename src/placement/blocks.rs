//! Which block a slice belongs to. A file is a title of its own, unless a playlist has shown it to be
//! one of a title's segments.

use std::ops::Range;

use http::StatusCode;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use crate::http_cache::playlist::is_playlist;
use crate::http_cache::{Key, SliceIndex, Slicing, Span, short_digest};
use crate::overlay::placement::{Block, BlockAccess, BlockInfo, OriginId};
use crate::store::{Object, SLICE_OVERHEAD, Store};

const MAX_SEGMENTS: u64 = 100_000;

pub struct Blocks {
    slicing: Slicing,
    slices: u32,
    /// In every title's name, so that nodes which cut blocks differently never take one for another.
    salt: u64,
    /// By the fingerprint of the key.
    segments: Cache<u64, Segment>,
}

#[derive(Clone, Copy)]
struct Segment {
    block: Block,
    blocks: u32,
    /// How many its block has.
    segments: u32,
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

/// Whether a placement deals with an object. A playlist is small, and wanted at once on every node.
pub(super) fn is_placed(object: &Object) -> bool {
    let head = object.head();
    head.status == StatusCode::OK
        && !head.vary_key.varies_on_credentials()
        && !is_playlist(object.key.path())
}

impl Blocks {
    pub(super) fn new(slicing: Slicing, slices: u32) -> Self {
        let salt = short_digest(&(slicing.size * u64::from(slices)).to_le_bytes())[0];
        let segments = Cache::builder()
            .max_capacity(MAX_SEGMENTS)
            .eviction_policy(EvictionPolicy::lru())
            .build();
        Self {
            slicing,
            slices,
            salt,
            segments,
        }
    }

    /// Notes the segments of a title, in the order in which they play.
    pub fn learn(&self, segments: &[Key]) {
        let fingerprints: Vec<_> = segments.iter().map(Key::fingerprint).collect();
        // Of them all, since titles may share an opening and a playlist's own URL may differ by viewer.
        let all: Vec<_> = fingerprints
            .iter()
            .flat_map(|fingerprint| fingerprint.to_le_bytes())
            .collect();
        let (title, blocks) = (
            short_digest(&all)[1] ^ self.salt,
            (segments.len() as u32).div_ceil(self.slices),
        );
        for (fingerprint, ordinal) in fingerprints.into_iter().zip(0..) {
            let block = Block {
                title,
                number: ordinal / self.slices,
            };
            let (begins_block, ends_title) = (
                ordinal % self.slices == 0,
                ordinal as usize + 1 == segments.len(),
            );
            let segments = self
                .slices
                .min(segments.len() as u32 - block.number * self.slices);
            self.segments.insert(
                fingerprint,
                Segment {
                    block,
                    blocks,
                    segments,
                    begins_block,
                    ends_title,
                },
            );
        }
    }

    pub(super) fn segments(&self) -> u64 {
        self.segments.run_pending_tasks();
        self.segments.entry_count()
    }

    fn size(&self) -> u64 {
        self.slicing.size * u64::from(self.slices)
    }

    /// The first slice of the next block.
    pub(super) fn end_of(&self, index: SliceIndex) -> SliceIndex {
        index.plus(u64::from(self.slices) - index.0 % u64::from(self.slices))
    }

    pub(super) fn at(&self, fingerprint: u64, offset: u64) -> Block {
        let number = u32::try_from(offset / self.size()).unwrap_or(u32::MAX);
        self.segments.get(&fingerprint).map_or(
            Block {
                title: fingerprint ^ self.salt,
                number,
            },
            |it| it.block,
        )
    }

    pub(super) fn starts_after(&self, fingerprint: u64, offset: u64) -> impl Iterator<Item = u64> {
        let first = (offset - offset % self.size()).checked_add(self.size());
        std::iter::successors(
            first.filter(|_| !self.segments.contains_key(&fingerprint)),
            |start| start.checked_add(self.size()),
        )
    }

    /// `None` for an object that is not placed, or not yet.
    pub(super) fn block_range(
        &self,
        object: &Object,
        origin: OriginId,
        index: SliceIndex,
    ) -> Option<BlockRange> {
        let length = object
            .length()
            .filter(|&length| length > 0 && is_placed(object) && !object.is_invalidated())?;
        let fingerprint = object.key.fingerprint();
        let segment = self.segments.get(&fingerprint);
        // What cannot be fetched in parts is of no use in parts.
        let step = if object.is_seekable() && segment.is_none() {
            self.size()
        } else {
            length
        };
        let start = self.slicing.start(index).min(length - 1) / step * step;
        let span = start..length.min(start.saturating_add(step));
        let size = weight_of(object, self.slicing.indices(&span));
        let (blocks, size) = match segment {
            Some(segment) => (segment.blocks, size.saturating_mul(segment.segments.into())),
            None => (u32::try_from(length.div_ceil(step)).ok()?, size),
        };
        let is_portable = object.is_seekable() || length <= self.slicing.size;
        let info = BlockInfo {
            block: self.at(fingerprint, start),
            size,
            blocks,
            origin,
            is_portable,
        };
        let (begins_block, ends_title) = segment.map_or((true, span.end == length), |it| {
            (it.begins_block, it.ends_title)
        });
        Some(BlockRange {
            info,
            span,
            begins_block,
            ends_title,
        })
    }
}

/// The memory that some slices take, with their object's head.
pub(super) fn weight_of(object: &Object, slices: Range<SliceIndex>) -> u64 {
    let [start, end] = [slices.start, slices.end]
        .map(|at| object.slicing.start(at).min(object.length().unwrap_or(0)));
    let overhead =
        (slices.end.0 - slices.start.0).saturating_mul(SLICE_OVERHEAD) + Store::overhead_of(object);
    (end - start).saturating_add(overhead)
}

impl BlockRange {
    /// For a handoff, whose giver has said which block it is.
    pub fn given(info: BlockInfo, span: Span) -> Self {
        Self {
            info,
            span,
            begins_block: false,
            ends_title: false,
        }
    }

    pub fn visit(&self, read: &Span, is_first: bool) -> BlockAccess {
        let (is_at_start, length) = (read.start == self.span.start, |span: &Span| {
            (span.end - span.start) as f64
        });
        let share = (length(read) / length(&self.span)).min(1.0);
        BlockAccess {
            share,
            is_reference: is_first || is_at_start,
            is_entry: is_at_start && self.begins_block,
            is_exit: self.ends_title && read.end >= self.span.end,
        }
    }
}
