//! How byte offsets map to slices.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::range::Span;

/// The position of a slice within its object, from zero.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct SliceIndex(pub u64);

impl SliceIndex {
    pub fn plus(self, count: u64) -> Self {
        Self(self.0.saturating_add(count))
    }
}

/// The division of an object into slices of one size. The arithmetic saturates, since `u64::MAX`
/// stands for an end that is not known yet.
#[derive(Clone, Copy, Debug)]
pub struct Slicing {
    pub size: u64,
}

impl Slicing {
    pub fn index(self, offset: u64) -> SliceIndex {
        SliceIndex(offset / self.size)
    }

    pub fn start(self, index: SliceIndex) -> u64 {
        index.0.saturating_mul(self.size)
    }

    /// The number of slices that hold `bytes`.
    pub fn count(self, bytes: u64) -> u64 {
        bytes.div_ceil(self.size)
    }

    /// The slices that hold any byte of `span`.
    pub fn indices(self, span: &Span) -> Range<SliceIndex> {
        self.index(span.start)..SliceIndex(self.count(span.end))
    }

    /// `span` widened to whole slices.
    pub fn aligned(self, span: &Span) -> Span {
        let indices = self.indices(span);
        self.start(indices.start)..self.start(indices.end)
    }
}
