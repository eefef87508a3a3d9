//! Digests that replace a missing strong validator: another response may continue an object only if
//! it repeats the bytes that readers have already seen.

use std::ops::Range;

use ring::digest::{Context, Digest, SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::http_cache::SliceIndex;

/// The digests of the slices received so far of an object that has no strong validator.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SliceDigests {
    /// The slices that the object's first response covered, according to its headers.
    #[serde(rename = "promised")]
    pub expected: Range<SliceIndex>,
    /// The length and digest of each slice from `expected.start` on. The last may be of a prefix.
    digests: Vec<(usize, u128)>,
    /// How many of the digests are of complete slices.
    #[serde(rename = "whole")]
    complete: u64,
}

fn truncate_digest(digest: Digest) -> u128 {
    u128::from_le_bytes(digest.as_ref().as_chunks().0[0])
}

impl SliceDigests {
    pub(super) fn new(expected: Range<SliceIndex>) -> Self {
        Self {
            expected,
            digests: Vec::new(),
            complete: 0,
        }
    }

    /// The first slice that has not been seen in full.
    pub fn frontier(&self) -> SliceIndex {
        self.expected.start.plus(self.complete)
    }

    /// Whether there is no byte for another response to repeat.
    pub fn is_empty(&self) -> bool {
        self.length(self.expected.start) == 0
    }

    fn position(&self, index: SliceIndex) -> Option<usize> {
        usize::try_from(index.0.checked_sub(self.expected.start.0)?).ok()
    }

    /// How many bytes of a slice have been seen.
    pub fn length(&self, index: SliceIndex) -> usize {
        self.position(index)
            .and_then(|at| self.digests.get(at))
            .map_or(0, |&(length, _)| length)
    }

    /// Whether `bytes` are exactly those seen of a slice.
    pub fn matches(&self, index: SliceIndex, bytes: &[u8]) -> bool {
        let known = self.position(index).and_then(|at| self.digests.get(at));
        known.is_some_and(|(_, known)| *known == truncate_digest(digest(&SHA256, bytes)))
    }

    pub(super) fn record(
        &mut self,
        index: SliceIndex,
        length: usize,
        hasher: &Context,
        is_complete: bool,
    ) {
        if index == self.frontier() && length >= self.length(index) {
            self.digests.truncate(self.complete as usize);
            self.digests
                .push((length, truncate_digest(hasher.clone().finish())));
            self.complete += u64::from(is_complete);
        }
    }
}
