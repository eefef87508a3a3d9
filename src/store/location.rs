//! What an object in memory knows of its copy on disk.

use std::time::{Duration, SystemTime};

use crate::eviction::EntryId;
use crate::http_cache::{SliceIndex, Visibility};

/// A random id for one stored copy of an object, which marks its files on disk. The version cannot
/// do that, since after a purge the same validator may stand for other bytes.
pub type CopyId = [u64; 2];

/// A head that only grows fresher is written again at most this often.
const MIN_REWRITE_INTERVAL: Duration = Duration::from_secs(60);

/// Where an object is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    /// The disk's position among the `--disk` settings.
    pub disk: u8,
    /// The fingerprint of the object's key.
    pub fingerprint: u64,
    /// Tells apart the variants of one key.
    pub variant: u8,
    pub copy: CopyId,
    /// It lies whole in the store of small objects, and has no files.
    pub is_small: bool,
}

/// A bijection that maps 0 to 0 and scatters all else: MurmurHash3's finaliser. It is part of the
/// disk format.
fn scatter(mut number: u64) -> u64 {
    for multiplier in [0xff51_afd7_ed55_8ccd, 0xc4ce_b9fe_1a85_ec53] {
        number = (number ^ number >> 33).wrapping_mul(multiplier);
    }
    number ^ number >> 33
}

/// The id of the entry that holds a variant's head, together with its first block or whole body.
pub fn head_id(fingerprint: u64, variant: u8) -> EntryId {
    EntryId(fingerprint ^ scatter(variant.into()))
}

/// The inverse of [`head_id`].
pub fn fingerprint_of(EntryId(head): EntryId, variant: u8) -> u64 {
    head_id(head, variant).0
}

/// The id of an object's block. That of the first is `head`.
pub fn block_id(head: EntryId, block: u64) -> EntryId {
    EntryId(head.0 ^ scatter(block << 8))
}

/// A part of a copy's id, which is enough for an index to tell copies apart. A file has all of it.
pub fn copy_tag(copy: CopyId) -> u16 {
    copy[0] as u16
}

impl Location {
    pub fn head_id(&self) -> EntryId {
        head_id(self.fingerprint, self.variant)
    }
}

/// The parts of an object's metadata that can change while it is stored.
#[derive(Clone, Copy)]
pub struct HeadState {
    pub validated_at: SystemTime,
    pub lifetime: Duration,
    pub visibility: Visibility,
    pub has_length: bool,
    pub ranges_work: bool,
    /// The first slice without a complete digest, for an object that needs digests.
    pub frontier: Option<SliceIndex>,
}

impl HeadState {
    /// Whether this is worth writing over `saved`. A 304 that changes nothing seldom is: a stale
    /// head on disk costs only one more revalidation.
    pub fn outdates(&self, saved: &Self) -> bool {
        // A guessed lifetime grows a little with each revalidation.
        let is_lifetime_alike = (saved.lifetime
            ..=saved.lifetime.saturating_add(saved.lifetime / 8))
            .contains(&self.lifetime);
        let since_saved = self
            .validated_at
            .duration_since(saved.validated_at)
            .unwrap_or_default();
        let is_much_fresher =
            !self.lifetime.is_zero() && since_saved >= MIN_REWRITE_INTERVAL.max(saved.lifetime / 2);
        !is_lifetime_alike
            || is_much_fresher
            || self.visibility != saved.visibility
            || self.has_length != saved.has_length
            || self.ranges_work != saved.ranges_work
            || self.frontier != saved.frontier
    }
}

/// An object's relation to the disks.
#[derive(Clone, Copy, Default)]
pub struct DiskState {
    pub location: Option<Location>,
    /// The head as it is on disk.
    pub saved: Option<HeadState>,
    /// The object has been removed from disk, and may not be written again.
    pub is_removed: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_those_of_the_format() {
        assert_eq!(head_id(7, 0), EntryId(7));
        assert_eq!(head_id(0, 1), EntryId(0xb456_bcfc_34c2_cb2c));
        assert_eq!(fingerprint_of(head_id(7, 31), 31), 7);
        assert_eq!(block_id(EntryId(7), 0), EntryId(7));
        assert_ne!(block_id(EntryId(7), 1), head_id(7, 1));
    }

    #[test]
    fn a_revalidation_is_written_only_if_it_changes_something_or_has_been_long_coming() {
        let state = |validated: u64, lifetime: u64| HeadState {
            validated_at: SystemTime::UNIX_EPOCH + Duration::from_secs(validated),
            lifetime: Duration::from_secs(lifetime),
            visibility: Visibility::Public,
            has_length: true,
            ranges_work: true,
            frontier: None,
        };
        assert!(!state(9999, 0).outdates(&state(0, 0)));
        assert!(!state(59, 2).outdates(&state(0, 2)) && state(60, 2).outdates(&state(0, 2)));
        assert!(!state(999, 3601).outdates(&state(0, 3600)));
        assert!(state(3600, 3600).outdates(&state(0, 3600)));
        assert!(state(1, 3599).outdates(&state(0, 3600)) && state(1, 9).outdates(&state(0, 0)));
        let restricted = HeadState {
            visibility: Visibility::PerViewer,
            ..state(0, 9)
        };
        assert!(restricted.outdates(&state(0, 9)));
    }
}
