//! The cache on one disk while it is online: its block files, its small objects, and what is left
//! of format 1. It finds a key's objects among them, and deletes those that are dead.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use arc_swap::ArcSwapOption;
use bytes::Bytes;

use super::device::{Device, ReadError};
use super::files::BlockFiles;
use super::format1::{EntryKey, Format1};
use super::open_file::Delivery;
use super::record::{Record, StoredObject};
use super::shared::Shared;
use super::small::SmallObjects;
use super::snapshot::for_each_entry;
use crate::http_cache::SliceIndex;
use crate::store::location::{Location, copy_tag, head_id};
use crate::store::object::MAX_VARIANTS;
use crate::store::purge_journal::Replica;
use crate::store::tombstones::Serial;
use crate::telemetry::DiskFault;

/// A disk counts as full within this many bytes of its capacity, since one victim frees a whole block.
const FULL_WITHIN: u64 = 32 << 20;

/// The contents of one disk.
pub struct DiskCache {
    /// The disk's position among the `--disk` settings.
    pub number: u8,
    pub files: Arc<BlockFiles>,
    pub small: SmallObjects,
    pub format1: ArcSwapOption<Format1>,
    pub journal: Arc<tokio::sync::Mutex<Replica>>,
    /// Heads that were written before this must be revalidated.
    pub stale_before: Serial,
    /// The bytes that the small objects and format 1 took when they were last measured.
    pub small_bytes: AtomicU64,
    pub format1_bytes: AtomicU64,
    /// The disk has gone offline or the node is stopping, so nothing more may be written.
    pub is_closed: AtomicBool,
    pub device: Arc<Device>,
    pub shared: Arc<Shared>,
}

/// The part of a disk's cache that holds a slice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holder {
    BlockFile,
    SmallObjects,
    Format1,
}

impl DiskCache {
    pub fn used_bytes(&self) -> u64 {
        let others = self.small_bytes.load(Relaxed) + self.format1_bytes.load(Relaxed);
        self.files.index.lock().used_bytes() + others
    }

    pub fn capacity(&self) -> u64 {
        self.files
            .capacity
            .load(Relaxed)
            .saturating_add(self.small_bytes.load(Relaxed))
    }

    /// Whether a new block of `weight` bytes would soon make another leave.
    pub fn is_full(&self, weight: u64) -> bool {
        let capacity = self.capacity();
        let max_files = self.files.max_files.load(Relaxed);
        self.used_bytes() + weight + FULL_WITHIN.min(capacity / 16) > capacity
            || self.files.index.lock().entries.len() + 1 >= max_files
    }

    pub fn fingerprints(&self) -> Vec<u64> {
        let mut fingerprints = self.small.keys.fingerprints();
        for_each_entry(&self.files.index, |_, entry| {
            fingerprints.extend(entry.fingerprint())
        });
        if let Some(format1) = &*self.format1.load() {
            fingerprints.extend(&format1.fingerprints);
        }
        fingerprints
    }

    /// The variants of a key whose heads the index lists in block files.
    fn listed_variants(&self, fingerprint: u64) -> Vec<u8> {
        let index = self.files.index.lock();
        let is_listed = |&variant: &u8| index.entries.get(head_id(fingerprint, variant)).is_some();
        (0..MAX_VARIANTS as u8).filter(is_listed).collect()
    }

    pub fn format1_with(&self, key: EntryKey) -> Option<Arc<Format1>> {
        self.format1
            .load_full()
            .filter(|format1| format1.may_contain(key))
    }

    /// Whether the indexes list an object with this key. Does no I/O.
    pub fn lists(&self, fingerprint: u64) -> bool {
        !self.listed_variants(fingerprint).is_empty()
            || !self.small.variants(fingerprint).is_empty()
            || self.format1_with(EntryKey::record(fingerprint)).is_some()
    }

    /// Whether the disk may have an object with this key. Does no I/O.
    pub fn may_have(&self, fingerprint: u64) -> bool {
        self.files.is_scanning.load(Relaxed) || self.lists(fingerprint)
    }

    /// Does no I/O.
    pub fn holder(&self, location: &Location, index: SliceIndex) -> Option<Holder> {
        if location.is_small {
            let is_there = index.0 == 0 && self.small.may_contain(location.head_id());
            return is_there.then_some(Holder::SmallObjects);
        }
        if self
            .files
            .index
            .lock()
            .has_slice(location, self.shared.layout.place(index))
        {
            return Some(Holder::BlockFile);
        }
        self.format1_with(EntryKey::slice(location.copy, index))
            .map(|_| Holder::Format1)
    }

    /// Every object whose key has this fingerprint, dead or alive.
    pub async fn objects(
        self: &Arc<Self>,
        fingerprint: u64,
    ) -> Result<Vec<StoredObject>, ReadError> {
        let small_variants = self.small.variants(fingerprint);
        let is_in_files = self.files.is_scanning.load(Relaxed)
            || !self.listed_variants(fingerprint).is_empty()
            || self.format1_with(EntryKey::record(fingerprint)).is_some();
        let mut objects = Vec::new();
        if is_in_files {
            let cache = self.clone();
            objects = self
                .device
                .read_in_turn(move || Ok(cache.objects_in_files(fingerprint)?))
                .await?;
        }
        for variant in small_variants {
            let id = head_id(fingerprint, variant);
            let value = self.small.get(id).await?;
            match value.and_then(|(record, _)| Record::decode(&record, self.shared.scope)) {
                Some(record) => objects.extend(record.into_objects(self.number, variant, true)),
                None => self.small.forget(id),
            }
        }
        for stored in objects
            .iter_mut()
            .filter(|stored| stored.serial < self.stale_before)
        {
            stored.head.freshness.require_revalidation();
        }
        Ok(objects)
    }

    /// Blocks on the device.
    fn objects_in_files(&self, fingerprint: u64) -> io::Result<Vec<StoredObject>> {
        let is_scanning = self.files.is_scanning.load(Relaxed);
        let variants = if is_scanning {
            (0..MAX_VARIANTS as u8).collect()
        } else {
            self.listed_variants(fingerprint)
        };
        let mut objects = Vec::new();
        for variant in variants {
            let id = head_id(fingerprint, variant);
            let Some(header) = self.files.header(id)? else {
                continue;
            };
            let record = header
                .record
                .and_then(|record| Record::decode(&record.bytes?, self.shared.scope));
            match record.and_then(|record| record.into_objects(self.number, variant, false).pop()) {
                Some(stored) => objects.push(stored),
                None => self.files.delete(id, copy_tag(header.copy)),
            }
        }
        if is_scanning {
            // Puts the objects' other blocks in the index, ahead of the scan.
            for stored in &objects {
                for id in self.files.later_blocks(
                    stored.location.head_id(),
                    stored.variant.length.unwrap_or(0),
                ) {
                    if self
                        .files
                        .index
                        .lock()
                        .entries
                        .get(id)
                        .is_none_or(|entry| !entry.is_confirmed)
                    {
                        self.files.header(id)?;
                    }
                }
            }
        }
        for old in self.objects_in_format1(fingerprint)? {
            if objects
                .iter()
                .all(|new| new.location.variant != old.location.variant)
            {
                objects.push(old);
            }
        }
        Ok(objects)
    }

    /// Blocks on the device.
    pub fn objects_in_format1(&self, fingerprint: u64) -> io::Result<Vec<StoredObject>> {
        let key = EntryKey::record(fingerprint);
        let Some(format1) = self.format1_with(key) else {
            return Ok(Vec::new());
        };
        let record = format1
            .get(key)?
            .and_then(|record| Record::decode(&record, self.shared.scope));
        Ok(record
            .map(|record| record.into_objects(self.number, 0, false))
            .unwrap_or_default())
    }

    /// Whether a purge or a tombstone covers an object.
    pub fn is_dead(&self, stored: &StoredObject) -> bool {
        let StoredObject {
            location, serial, ..
        } = stored;
        let purges = &self.shared.purges;
        if purges.is_purged(&stored.key, &stored.head, stored.variant.purge_seq) {
            return true;
        }
        let has_file = self.files.index.lock().block(location, 0).is_some() && !location.is_small;
        let tombstones = purges.tombstones();
        tombstones.covers(location.fingerprint, Some(location.variant), *serial)
            || (!has_file && *serial < tombstones.floor())
    }

    /// Deletes an object, its head last. Blocks on the device.
    pub fn delete(&self, stored: &StoredObject) {
        let head = stored.location.head_id();
        if stored.location.is_small {
            return self.small.forget(head);
        }
        let later = self
            .files
            .later_blocks(head, stored.variant.length.unwrap_or(0));
        for id in later.chain([head]) {
            self.files.delete(id, copy_tag(stored.location.copy));
        }
    }

    /// Deletes the dead objects of a key, and returns the others. Blocks on the device.
    pub fn sweep(self: &Arc<Self>, fingerprint: u64) -> Result<Vec<StoredObject>, ReadError> {
        let mut objects = self.device.runtime.block_on(self.objects(fingerprint))?;
        for dead in objects.extract_if(.., |stored| self.is_dead(stored)) {
            self.delete(&dead);
        }
        Ok(objects)
    }

    /// The first bytes of a range of a slice, as many as `delivery` allows, verified.
    pub async fn read(
        self: &Arc<Self>,
        location: Location,
        index: SliceIndex,
        range: Range<usize>,
        delivery: Delivery,
    ) -> Result<Bytes, ReadError> {
        let bytes = match self.holder(&location, index).ok_or(ReadError::Gone)? {
            Holder::BlockFile => {
                let place = self.shared.layout.place(index);
                self.files.read(location, place, range, delivery).await?
            }
            Holder::SmallObjects | Holder::Format1 => {
                let slice = Box::pin(self.device.watch(self.read_value(location, index))).await?;
                let Some(wanted) = slice.as_ref().and_then(|slice| slice.get(range)) else {
                    self.device.health.metrics.errors[DiskFault::Read].inc();
                    return Err(ReadError::Damaged);
                };
                self.shared.memory.copy(wanted)
            }
        };
        self.device
            .health
            .metrics
            .read_bytes
            .inc_by(bytes.len() as u64);
        Ok(bytes)
    }

    /// A whole slice from one of the stores that verify their values themselves.
    async fn read_value(
        &self,
        location: Location,
        index: SliceIndex,
    ) -> Result<Option<Bytes>, ReadError> {
        if !location.is_small {
            let key = EntryKey::slice(location.copy, index);
            let format1 = self.format1_with(key).ok_or(ReadError::Gone)?;
            return self
                .device
                .read_in_turn(move || Ok(format1.get(key)?))
                .await;
        }
        let Some((record, body)) = self.small.get(location.head_id()).await? else {
            return Ok(None);
        };
        let record = Record::decode(&record, self.shared.scope).ok_or(ReadError::Gone)?;
        if record
            .variants
            .iter()
            .all(|variant| variant.copy != location.copy)
        {
            return Err(ReadError::Gone);
        }
        Ok(Some(body))
    }
}
