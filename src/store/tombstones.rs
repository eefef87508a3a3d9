//! Marks for copies on disk that must not be served again: those that a PUT or DELETE invalidated,
//! or a newer version replaced. Deleting a copy is not enough. The deletion may be lost in a crash,
//! the disk may be away, and foyer forgets deletions when it restarts.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

/// Orders the heads that a node writes to disk and its tombstones. It only rises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Serial(pub u64);

/// The copies that a tombstone covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tombstone {
    /// Of their key.
    pub fingerprint: u64,
    /// `None` for every variant.
    pub variant: Option<u8>,
}

/// The tombstones in force. Each kills the heads with a lower serial number than its own.
#[derive(Default)]
pub struct Tombstones {
    latest: HashMap<Tombstone, Serial>,
    order: BTreeMap<Serial, Tombstone>,
    /// Tombstones up to this one have been dropped, after their files were deleted. A copy that
    /// cannot be deleted for good is dead if it is older.
    floor: Serial,
}

impl Tombstones {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn floor(&self) -> Serial {
        self.floor
    }

    pub fn add(&mut self, serial: Serial, tombstone: Tombstone) {
        let latest = self.latest.entry(tombstone).or_default();
        if *latest < serial {
            self.order.remove(latest);
            self.order.insert(serial, tombstone);
            *latest = serial;
        }
    }

    /// Drops the tombstones up to `serial`.
    pub fn raise_floor(&mut self, serial: Serial) {
        self.floor = self.floor.max(serial);
        for (_, tombstone) in self.order.extract_if(..=serial, |_, _| true) {
            self.latest.remove(&tombstone);
        }
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (Serial, Tombstone)> {
        self.order
            .iter()
            .map(|(&serial, &tombstone)| (serial, tombstone))
    }

    /// Whether a tombstone covers a head that was written at `written`. With no `variant`, only
    /// one for every variant counts.
    pub fn covers(&self, fingerprint: u64, variant: Option<u8>, written: Serial) -> bool {
        [None, variant].into_iter().any(|variant| {
            let tombstone = Tombstone {
                fingerprint,
                variant,
            };
            self.latest
                .get(&tombstone)
                .is_some_and(|&serial| serial > written)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tombstone_covers_its_variants_and_only_what_came_before() {
        let mut tombstones = Tombstones::default();
        let of = |fingerprint, variant| Tombstone {
            fingerprint,
            variant,
        };
        tombstones.add(Serial(5), of(1, Some(2)));
        tombstones.add(Serial(9), of(2, None));
        tombstones.add(Serial(7), of(2, None));
        assert!(tombstones.covers(1, Some(2), Serial(4)));
        assert!(!tombstones.covers(1, Some(2), Serial(6)));
        assert!(!tombstones.covers(1, Some(3), Serial(4)));
        assert!(tombstones.covers(2, Some(3), Serial(8)));
        tombstones.raise_floor(Serial(5));
        assert!(tombstones.iter().eq([(Serial(9), of(2, None))]));
    }
}
