//! Digests of the bytes that an object without a strong validator has shown. They stand in for the
//! validator: another response may continue the object only if it repeats those bytes.

use std::ops::Range;

use ring::digest::{Context, Digest, SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::http_cache::SliceIndex;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SliceDigests {
    /// The slices that the object's first response promised.
    pub promised: Range<SliceIndex>,
    /// The length and digest of each slice from the first promised on. The last may be a prefix.
    digests: Vec<(usize, u128)>,
    whole: u64,
}

fn shortened(digest: Digest) -> u128 {
    u128::from_le_bytes(digest.as_ref().as_chunks().0[0])
}

impl SliceDigests {
    pub(super) fn new(promised: Range<SliceIndex>) -> Self {
        Self {
            promised,
            digests: Vec::new(),
            whole: 0,
        }
    }

    /// The first slice that has not been seen whole.
    pub fn frontier(&self) -> SliceIndex {
        self.promised.start.plus(self.whole)
    }

    /// Whether there is no byte for another response to repeat.
    pub fn is_blank(&self) -> bool {
        self.length(self.promised.start) == 0
    }

    fn position(&self, index: SliceIndex) -> Option<usize> {
        usize::try_from(index.0.checked_sub(self.promised.start.0)?).ok()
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
        known.is_some_and(|(_, known)| *known == shortened(digest(&SHA256, bytes)))
    }

    pub(super) fn record(
        &mut self,
        index: SliceIndex,
        length: usize,
        hasher: &Context,
        whole: bool,
    ) {
        if index == self.frontier() && length >= self.length(index) {
            self.digests.truncate(self.whole as usize);
            self.digests
                .push((length, shortened(hasher.clone().finish())));
            self.whole += u64::from(whole);
        }
    }
}
