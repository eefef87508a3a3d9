//! One disk's store of small objects, each whole in one value of foyer. A file each would waste
//! inodes and the index's memory. The store has a bounded size, and drops the oldest first.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::{Buf, BufMut, Bytes};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::foyer::{BLOCK_SIZE, Foyer, MAX_VALUE};
use super::key_index::KeyIndex;
use super::shared::DiskSettings;
use crate::eviction::EntryId;
use crate::store::location::{Location, head_id};
use crate::store::object::MAX_VARIANTS;

/// The largest body of a small object.
pub const MAX_SMALL: u64 = 64 << 10;
const MIN_SIZE: u64 = 8 << 20;
/// foyer's time to open a file grows with the square of its size.
const MAX_SIZE: u64 = 4 << 30;
const DISK_DIVISOR: u64 = 16;
/// Roughly the memory that foyer's index and the key index take for one object.
const INDEX_COST: u64 = 128;
/// An object takes at least 4 KiB, so the indexes take at most a quarter of the memory.
const SIZE_IN_MEMORIES: u64 = 8;

/// The store of small objects. A value is the length of the record, the record, and the body.
pub struct SmallObjects {
    path: PathBuf,
    pub size: u64,
    foyer: ArcSwap<Foyer>,
    /// Whether a write has failed since foyer opened the file. Held during each write.
    has_failed: Mutex<bool>,
    pub keys: KeyIndex,
}

/// The variants of a key that foyer may have.
fn variants_in(foyer: &Foyer, fingerprint: u64) -> impl Iterator<Item = u8> {
    (0..MAX_VARIANTS as u8).filter(move |&variant| foyer.may_contain(head_id(fingerprint, variant)))
}

impl SmallObjects {
    /// Blocks on the device.
    pub fn open(path: PathBuf, settings: &DiskSettings) -> io::Result<Self> {
        let size = (settings.size / DISK_DIVISOR)
            .min(settings.memory * SIZE_IN_MEMORIES)
            .clamp(MIN_SIZE, MAX_SIZE);
        let size = size - size % BLOCK_SIZE as u64;
        let foyer = Foyer::open(&path, size)?;
        let is_stored = |fingerprint| variants_in(&foyer, fingerprint).next().is_some();
        Ok(Self {
            keys: KeyIndex::open(path.with_extension("keys"), is_stored),
            path,
            size,
            foyer: ArcSwap::from_pointee(foyer),
            has_failed: Mutex::new(false),
        })
    }

    /// The bytes that it takes on the disk. Blocks on the device.
    pub fn used_bytes(&self) -> u64 {
        fs::metadata(&self.path).map_or(0, |metadata| metadata.blocks() * 512)
    }

    pub fn memory_bytes(&self) -> u64 {
        self.keys.len() as u64 * INDEX_COST
    }

    pub fn may_contain(&self, id: EntryId) -> bool {
        self.foyer.load().may_contain(id)
    }

    pub fn variants(&self, fingerprint: u64) -> Vec<u8> {
        variants_in(&self.foyer.load(), fingerprint).collect()
    }

    /// An object's record and body.
    pub async fn get(&self, id: EntryId) -> io::Result<Option<(Bytes, Bytes)>> {
        let Some(mut value) = self.foyer.load_full().get(id).await? else {
            return Ok(None);
        };
        let length = value
            .try_get_u32_le()
            .map_or(usize::MAX, |length| length as usize);
        Ok((length <= value.len()).then(|| (value.split_to(length), value)))
    }

    /// Stores an object, unless its record is too large. Blocks on the device.
    pub fn put(
        &self,
        location: &Location,
        record: &[u8],
        body: &[u8],
        runtime: &Handle,
    ) -> io::Result<()> {
        let mut value = Vec::with_capacity(4 + record.len() + body.len());
        value.put_u32_le(record.len() as u32);
        value.put_slice(record);
        value.put_slice(body);
        if value.len() > MAX_VALUE {
            return Ok(());
        }
        let mut has_failed = self.has_failed.lock();
        if *has_failed {
            self.foyer
                .store(Arc::new(Foyer::open(&self.path, self.size)?));
        }
        let foyer = self.foyer.load_full();
        *has_failed = !runtime.block_on(foyer.put(location.head_id(), value.into()));
        if *has_failed {
            return Err(io::Error::other(
                "the store of small objects did not take it",
            ));
        }
        // The key index is only a hint, so a failure to write it does not matter.
        let _ = self.keys.add(location.fingerprint, |other| {
            variants_in(&foyer, other).next().is_some()
        });
        Ok(())
    }

    /// Forgets an object until the next start. Only a tombstone or a purge keeps it from returning.
    pub fn forget(&self, id: EntryId) {
        self.foyer.load().forget(id);
    }
}
