//! One request of a trace or a workload.

use std::time::Duration;

use crate::eviction::{EntryId, Provenance};

/// A simulated request for one object or slice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub time: Duration,
    pub id: EntryId,
    pub size: u64,
    pub provenance: Provenance,
    /// The position of the next request for the same object, if that is known; `u64::MAX` if there
    /// is no later request.
    pub next: Option<u64>,
}

impl Request {
    /// A request whose miss is fetched as on a lone node, from its only origin.
    pub fn new(time: Duration, id: EntryId, size: u64) -> Self {
        Self {
            time,
            id,
            size,
            provenance: Provenance {
                hops: Provenance::ORIGIN_HOPS,
                ..Provenance::default()
            },
            next: None,
        }
    }
}

/// The id of the object with this number. No two numbers get the same id.
pub fn numbered(number: u64) -> EntryId {
    // SplitMix64.
    let mut hash = number.wrapping_add(0x9e37_79b9_7f4a_7c15);
    hash = (hash ^ hash >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    hash = (hash ^ hash >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    EntryId(hash ^ hash >> 31)
}

/// The id of the object with this name. It is the same on every machine.
pub fn named(text: &[u8]) -> EntryId {
    text.chunks(8)
        .fold(numbered(text.len() as u64), |EntryId(hash), chunk| {
            let mut word = [0; 8];
            word[..chunk.len()].copy_from_slice(chunk);
            numbered(hash ^ u64::from_le_bytes(word))
        })
}
